"""The thresholds of recognizing places and of closing loops."""

from slam_core.settings import Settings


class LoopSettings(Settings):
    """When the mapper searches for a loop, and what it accepts as one."""

    every_keyframes: int = 3
    """How often it searches. More often closes a loop sooner, and costs CPU."""
    long_loop_keyframes: int = 40
    """A place in view that was left so long ago is searched for from every keyframe, with dense corners."""
    restart_keyframes: int = 8
    """After a restart, this many keyframes all search for the old map."""
    covisible_points: int = 40
    """A keyframe that shares this many points with the latest ones is already connected to them."""
    max_candidates: int = 6000
    """The most old points in one search. A larger map is searched a part at a time."""
    place_keyframes: int = 6
    """Matches vote for a place, which is a keyframe and this many on either side."""
    min_votes: int = 10
    min_thumbnail_score: float = 0.65
    """The correlation at which an old keyframe's place is searched. Lower finds more, and costs CPU."""
    search_radius: float = 0.2
    """Round a point's predicted ray. It covers a drift of 11 degrees, or of a fifth of the point's depth."""
    max_view_change_deg: float = 45.0
    max_zoom: float = 2.0
    """The change in viewing angle and in distance that a descriptor is expected to survive."""
    max_hamming_bits: int = 64
    ratio: float = 0.9
    voting_ratio: float = 0.8
    """Lowe's ratio within one place, and against the whole map, where more match by chance."""
    threshold_px: float = 5.0
    sigma_px: float = 1.5
    min_inliers: int = 20
    """Fewer find more loops, and more false ones."""
    min_guided_inliers: int = 9
    """So few suffice for a long loop if two nearby keyframes ask for the same correction."""
    same_correction: float = 0.08
    """How close those two must be: in radians, and as a share of the depth."""
    max_orientation_sigma_deg: float = 2.0
    max_drift: float = 0.15
    """As a share of the way round the loop. A match further off is another place that looks the same."""
    insisting_keyframes: int = 3
    """When so many keyframes ask for one such correction, the path is doubted too, and solved both ways."""
    max_drift_deg: float = 30.0
    max_scale_drift: float = 5.0
    """The most that a path in doubt is taken to have turned and grown. More admits more look-alikes."""
    retired_pause_keyframes: int = 20
    """Retired points are not tracked, so they would match again at once. They rest so long after a loop."""
    negligible_drift_px: float = 4.0
    """Within this the tracker finds the old points by itself, and the map is left alone."""
