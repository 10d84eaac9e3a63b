"""The mesh engine's thresholds: for the particle filter, and for joining it to the tracker."""

from slam_core.settings import Settings


class MeshSettings(Settings):
    step_interval_s: float = 0.15
    """The least time between steps of the particle filter. The tracker carries the pose in between."""
    correction_gain: float = 0.35
    """The share of each correction that is applied. The tracker is smoother than the filter, but drifts."""
    max_smoothed_scale_change: float = 0.2
    """If the measured scale changes by a larger share, the filter's result is taken whole."""
    min_scale_points: int = 10
    """So many of the tracker's points must fall on the model for their depths to give the scale."""
    scale_sigma: float = 0.05
    """The relative sigma of a scale that was measured so."""
    best_sigma_rad: float = 0.001
    unexplained_sigma_rad: float = 0.016
    """A pose's angular sigma is the first, plus the second times one minus its confidence."""

    search_particles: int = 1000
    """The number of particles around the prior at a start. More find a worse prior, in more time."""
    aimed_particles: int = 200
    """So many of them are first panned and tilted to their best correlation with the image."""
    annealing: tuple[tuple[int, float], ...] = ((200, 0.3), (100, 0.1))
    """For each later round of a search: the particles, and their spread as a share of the prior's."""
    elite_share: float = 0.1
    """Resampling gives most of the weight to this share of the particles."""
    candidates: int = 12
    finalists: int = 2
    """So many distinct best particles are aligned coarsely, and so many of those finely."""
    min_confidence: float = 0.45
    """Below this correlation of fine detail there is no pose. A lower limit admits wrong facades."""
    sure_confidence: float = 0.7
    repeated_searches: int = 2
    """A start below that confidence may be a window or a house off, so this many steps search again."""
    min_particles: int = 24
    """The fewest while tracking. KLD sampling asks for up to four times as many."""
    tracking_spread: float = 0.03
    """Their spread, as a share of the prior's."""
