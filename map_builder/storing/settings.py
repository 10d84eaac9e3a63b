"""The decision thresholds of writing a map: its cells, its patches, and adding these to an older map."""

from pydantic import Field

from slam_core.settings import Settings

DEFAULT_CELL_SIZE_M = 150.0


class StoringSettings(Settings):
    cell_overlap_share: float = Field(default=0.15, ge=0)
    """A cell also takes the views within this share of its side. More serves cameras near its border
    better, and stores more points twice."""
    min_slice_points: int = Field(default=20, ge=1)
    """An orientation slice with fewer points could give no fix, and is not written."""
    patch_grid_cells: int = Field(default=700, ge=1)
    """A picture is cut into this many squares, and each gives at most one patch. More make a larger map."""
    min_corner_strength: float = Field(default=5e-5, gt=0)
    """The smaller eigenvalue of a patch's structure tensor, as OpenCV scales it. Lower keeps more patches,
    which align less exactly."""
    min_view_patches: int = Field(default=10, ge=1)
    """A view with fewer gets none, as they could not confirm a pose."""
    min_image_correlation: float = Field(default=0.5, gt=0, lt=1)
    """For `map upgrade` to take an image for a view, between its brightness and the points' stored colours.
    The view's own image gives about 0.9, and another about 0.1."""
    min_found_views_share: float = Field(default=0.5, ge=0, le=1)
    """`map upgrade` refuses recordings that hold fewer of the map's views, as probably the wrong ones."""
