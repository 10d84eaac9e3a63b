"""The camera-only engine's own thresholds. The tracker and the mapper have theirs."""

from slam_core.settings import Settings


class SlamEngineSettings(Settings):
    focal_tolerances: tuple[float, ...] = (0.01, 0.015, 0.03)
    """The relative change in the server's focal length that restarts the map: first, second and later.

    A lower one gives a more exact lens, and throws the map away more often.
    """
    new_lens_ratio: float = 0.1
    """A larger change is a zoom or another lens, and counts as the first again."""
    nominal_focal_sigma: float = 0.02
    """The relative sigma of a calibration without distortion, when there is no server to test it.

    Autofocus changes a focal length by as much, and 2% can cost a tenth of the scale in one turn.
    """
    measured_focal_sigma: float = 0.005
    """The same for a calibration with distortion, which is kept unless the images contradict it."""
    provisional_sigma: float = 0.03
    """A pose's least sigma before the map has depth: as a share of the scene's depth, and in radians."""
    max_restart_gap_s: float = 1.0
    """Content is carried over a restart by extrapolating the camera's motion for at most this long."""
    resolved_frames: int = 3000
    """So many of the latest frames keep their measurements, 11 kB each, and are solved again at the end."""
    min_resolved_points: int = 30
    """A frame with fewer of its points in the final map keeps its pose relative to its keyframe."""
    resolved_position_sigma: float = 0.01
    """The prior that holds a frame's position in that solve, as a share of the scene's depth."""
