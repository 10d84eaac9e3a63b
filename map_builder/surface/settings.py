"""The settings for making a map's surface, stage by stage."""

from pydantic import Field

from map_builder.surface.meshing.settings import MeshingSettings
from map_builder.surface.stereo.settings import StereoSettings
from slam_core.settings import Settings


class SurfaceSettings(Settings):
    depth_pixels: int = Field(default=256 * 192, ge=32 * 32)
    """Of each depth map. The time grows in proportion, and twice as many were no more accurate."""
    colour_pixels: int = Field(default=640 * 480, ge=32 * 32)
    """Of each picture that colours the surface."""
    measured_weight: float = Field(default=3.0, gt=0)
    """Of a depth sensor's reading, against 1 for a match between pictures."""
    stereo: StereoSettings = StereoSettings()
    meshing: MeshingSettings = MeshingSettings()
