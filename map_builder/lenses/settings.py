"""The thresholds of testing a recording's lens."""

from slam_core.settings import Settings


class LensReviewSettings(Settings):
    tracks_per_view: int = 100
    """The longest tracks of each view, in the adjustments that test a lens. Time grows with it."""
    contradicting_focal: float = 0.025
    contradicting_gain: float = 0.015
    """A calibration is contradicted if the best focal length differs by the first share, or the best lens
    lowers the cost by the second. True calibrations reach 0.01 and 0.007."""
    max_focal_sigma: float = 0.006
    """A focal length that is less sure contradicts nothing. Its true error is up to ten times this sigma, and
    a walk straight ahead leaves it open."""
    gain_at_poses: float = 0.1
    """With given poses, a focal length must lower the cost by this share. Less fits it to their errors."""
    exif_focal: float = 0.06
    """The user is told if a focal length differs from EXIF's by this share. EXIF rounds to a millimetre."""
    stretch_views: int = 4
    zoom_gain: float = 0.14
    """A zoom is suspected if a focal length for each view saves this share of the cost within `stretch_views`
    of some view. A zoom saves 0.3 and a steady lens under 0.1. A false suspicion only costs time."""
    min_zoom: float = 0.1
    """A video keeps one lens unless its log focal length ranges over this. Autofocus reaches 0.05."""
    same_zoom: float = 0.025
    """Consecutive views share one lens while their focal lengths are this close."""
