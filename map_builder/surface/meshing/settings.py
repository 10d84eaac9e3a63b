"""The settings for fusing depth maps into a mesh."""

from pydantic import Field

from slam_core.settings import Settings


class MeshingSettings(Settings):
    """Lengths are relative to the depths that the views see, so that they suit a desk and a street."""

    voxel_of_depth: float = Field(default=0.0048, gt=0)
    """The finest voxel's side, over the median depth. Half of it gives four times the triangles."""
    finest_reach_of_depth: float = Field(default=2.0, gt=0)
    """How far from a camera the finest voxels are used, over the median depth."""
    levels: int = Field(default=4, ge=1)
    """Each has voxels of twice the size, and reaches twice as far. What lies beyond the last is left out."""
    truncation_voxels: float = Field(default=2.0, ge=2)
    """More merges depths that disagree more, and thickens what is thin."""
    free_space_weight: float = Field(default=0.3, ge=0)
    """Of a ray that passes a voxel far in front of its surface. More clears fringes, and thin things too."""
    min_weight: float = Field(default=0.4, gt=0)
    """Of the depths that a voxel needs. More gives fewer wrong patches, and more holes."""
    min_patch_triangles: int = Field(default=100, ge=0)
    """Smaller connected pieces are dropped, as they are mostly wrong matches."""
    max_error_voxels: float = Field(default=0.3, ge=0)
    """Vertices are merged while they stay this close to their planes, as a root mean square."""
    max_colour_error: float = Field(default=5.0, ge=0)
    """They must also be this alike in colour, in grey levels. More gives a smaller, blurrier mesh."""
