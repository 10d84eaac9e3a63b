"""The thresholds of making points from posed views."""

from slam_core.settings import Settings


class TriangulationSettings(Settings):
    """For poses that are given, or already final."""

    threshold_sigmas: float = 5.0
    """The largest epipolar or reprojection error. More forgives inexact poses, and admits false matches."""
    min_parallax_deg: float = 2.5
    """Points with less are dropped. Less keeps more distant points, whose depths are worse."""
    min_pair_inliers: int = 10
    min_pair_share: float = 0.1
    """A pair of views needs both. By chance, a few matches in a hundred lie on their epipolar line."""


class StructureSettings(Settings):
    at_given_poses: TriangulationSettings = TriangulationSettings()
    max_relative_depth_sigma: float = 0.04
    """Adjusted points that are less exact stay out of the map. In two views, this is 2.5° of parallax."""
    min_points: int = 50
    """A part with fewer points is dropped, and a view with fewer features counts as blank."""
    coarse_tracks_per_view: int = 200
    fine_tracks_per_view: int = 300
    final_tracks_per_view: int = 600
    """The longest tracks that the first, middle and last bundle adjustments take. Time grows with them."""
