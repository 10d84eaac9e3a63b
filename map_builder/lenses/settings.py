"""The thresholds of testing a recording's lens."""

from slam_core.settings import Settings


class LensSettings(Settings):
    tracks_per_view: int = 100
    """The longest tracks of each view, in the adjustments that test a lens. Time grows with it."""
    contradicting_focal: float = 0.025
    contradicting_gain: float = 0.015
    """A calibration is contradicted if the best focal length differs by the first share, or the best lens
    lowers the cost by the second. True calibrations reach 0.01 and 0.007."""
    contradicting_sigmas: float = 5.0
    """The focal length must also differ by this many of its sigmas, which understate its error."""
    exif_focal: float = 0.06
    """The user is told if a focal length differs from EXIF's by this share. EXIF rounds to a millimetre."""
    sudden_zoom: float = 0.035
    sudden_views: int = 4
    slow_zoom: float = 0.1
    """A zoom is suspected if the views' own focal lengths change by `sudden_zoom` within `sudden_views`, or
    by `slow_zoom` in all,"""
    zoom_gain: float = 0.12
    """and lower the cost of some stretch by this share. Less places more videos twice for nothing."""
    same_zoom: float = 0.025
    """Consecutive views share one lens while their focal lengths are this close."""
