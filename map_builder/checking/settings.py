"""The thresholds of a map's self-check."""

from map_builder.parts.continuity import ContinuitySettings
from slam_core.settings import Settings


class CheckSettings(Settings):
    """Tighter tolerances catch smaller faults, and remove good views of a shaky video."""

    tolerance_steps: float = 1.5
    """A held-out frame may miss the pose interpolated between its two views by this many of their steps,"""
    tolerance_of_depth: float = 0.1
    """plus this share of the scene's depth,"""
    tolerance_sigmas: float = 5.0
    """plus this many sigmas of its own fix."""
    tolerance_deg: float = 8.0
    """Its rotation may miss by `tolerance_steps` times the turn between the views, plus this."""
    elsewhere_of_depth: float = 0.5
    """Further than this beyond the tolerance, the frame matched a look-alike, and no view is removed."""
    weak_points: int = 100
    weak_share_of_median: float = 0.25
    """A view is reported as weak if it has fewer points than either. More gives more warnings."""
    scale_holding_points: int = 30
    """A scale break is not reported if the views on its two sides share this many points."""
    continuity: ContinuitySettings = ContinuitySettings()
