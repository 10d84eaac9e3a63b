"""The thresholds of placing photos. They are apart from the mapper, since COLMAP is slow to import."""

from slam_core.settings import Settings


class ColmapSettings(Settings):
    """Looser than COLMAP's defaults: photos taken metres apart down a street share few, distant points."""

    min_inliers: int = 12
    min_inlier_share: float = 0.1
    """To register a photo; COLMAP asks 30 and 0.25. Less places more photos, and leaves more to the split."""
    min_parallax_deg: float = 0.7
    """Of a point; COLMAP asks 1.5. Less keeps distant points, which hold the rotation."""
    min_initial_parallax_deg: float = 8.0
    """Of the first pair; COLMAP asks 16. Less can start in forward motion, with worse depths."""
    initial_pair_trials: int = 20
    """COLMAP tries 200. More finds a start in harder sets, and is slow where photos do not connect."""
    time_limit_s: int = 60
    time_per_view_s: int = 3
    """The mapper is stopped after the sum of these, and keeps what it has placed."""
