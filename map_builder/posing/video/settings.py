"""The thresholds of placing a video's views one by one."""

from slam_core.settings import Settings


class IncrementalSettings(Settings):
    min_initial_tracks: int = 40
    """That the first pair of a part must share. Fewer starts parts in blanker scenes, and less surely."""
    ample_parallax_deg: float = 2.0
    """First pairs are ranked by tracks and parallax, up to this. More prefers wide pairs with few tracks."""
    min_inliers: int = 15
    min_inlier_share: float = 0.4
    """A view is placed if this many, and this share, of its tracks fit. Less bridges more, some wrongly."""
    ample_inliers: int = 30
    ample_inlier_share: float = 0.9
    """P3P is skipped, to save time, if refining a neighbour's pose fits this many points of known depth."""
    two_view_lead: float = 1.15
    two_view_turn_deg: float = 0.3
    """The essential matrix's pose is tried too if it fits this much better and differs by this rotation.
    Less catches more mirrored poses, at two longer adjustments each."""
    again_gain: float = 0.25
    """A view that is placed anew must save this share of its own cost. Less moves views that were right."""
    window_views: int = 6
    """The most covisible views, which are adjusted with each new one. More drifts less, and is slower."""
    tracks_per_view: int = 150
    """The longest tracks of each view, in the adjustments of a growing part. Time grows with it."""
    global_growth: float = 1.6
    max_global_views: int = 150
    """A part is adjusted whole each time that it grows by this factor, up to this size. Later drift is left
    to the adjustments that follow placing."""
    lens_per_view: bool = False
    """Whether each view has a lens of its own, which starts from its neighbour's. That follows a zoom."""
    min_calibration_views: int = 8
    """The lens is held until a part has this many views. With fewer it would bend to fit their errors."""
