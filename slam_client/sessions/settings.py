"""A session's own thresholds: which hint to give, and how corrections are drawn."""

from slam_core.settings import Settings


class SessionSettings(Settings):
    long_without_fix_s: float = 5.0
    """After this long without a fix, a global pose gets a hint and the session a warning."""
    few_tracks: int = 60
    """With fewer tracked points, the hint says what is wrong with the image."""
    min_contrast_grey_levels: float = 2.0
    """The hint is too little texture below this mean deviation from the local mean, at a quarter size."""
    min_sharpness: float = 0.45
    """The hint is blur below this value of `tracking.corners.sharpness`."""
    fade_s: float = 0.4
    """The time constant with which `smooth_pose` takes up a correction. A longer one lags more."""
    settle_share: float = 0.7
    """The share of `close_timeout_s` for which local content may wait for a fix. The rest is for sending."""
