"""The odometry engine's thresholds: how much a device drifts, and which fixes to believe."""

from slam_core.settings import Settings


class OdometrySettings(Settings):
    keyframe_interval_s: float = 0.25
    """The time between frames that are offered to the server."""
    max_drift_share: float = 0.05
    """The process noise, as a share of the distance travelled. More follows each fix more closely."""
    drift_m_per_s: float = 0.003
    """The same over time, so that a device at rest still follows fixes."""
    typical_drift_share: float = 0.025
    """The drift that the reported sigmas assume, as a share of the distance from the last fix."""
    gate_sigmas: float = 6.0
    gate_deg: float = 8.0
    """A fix further than either from the prediction is held back until the next fix confirms it."""
    server_scale_gain: float = 0.3
    """How far the logarithm of the scale moves towards the server's estimate with each fix."""
    scale_fixes: int = 12
    """The number of recent fixes whose spread, against the odometry's, measures the scale."""
    exact_scale_sigmas: float = 40.0
    """That scale replaces the server's once the spread is this many position sigmas of a fix."""
    rough_scale_sigmas: float = 10.0
    contradiction_sigmas: float = 3.0
    """It does so from the first spread on, if the server's scale mispredicts the spread by the second."""
