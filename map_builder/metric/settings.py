"""The priors and thresholds for measuring a map's scale and its up."""

from slam_core.settings import Settings


class RigPrior(Settings):
    """The standard deviations of what is assumed of an IMU."""

    mounting_deg: float
    lever_arm_m: float
    delay_s: float
    gain: float
    """The accelerometer's relative error in scale, which goes into the map's unseen."""


class MetricSettings(Settings):
    max_scale_sigma: float = 0.05
    """A map whose scale is less sure, as a share of itself, is not called metric."""
    min_views: int = 10
    """With fewer, the noise cannot be told from the residuals."""
    min_up_sigma_deg: float = 0.2
    """A reconstruction bends by about this, so no one direction is up to better."""

    calibrated: RigPrior = RigPrior(mounting_deg=0.5, lever_arm_m=0.005, delay_s=0.01, gain=0.005)
    by_convention: RigPrior = RigPrior(mounting_deg=3.0, lever_arm_m=0.05, delay_s=0.1, gain=0.01)
    """A phone, whose IMU is somewhere in its body, and whose browser stamps frames when they arrive."""
    max_delay_s: float = 0.5
    """The clocks' offset is sought this far either way. Further costs time, and a gait repeats itself."""
    max_delay_sigma_s: float = 0.02
    """If the turns leave it less sure, a hand's accelerations cannot be compared."""
    max_gap_s: float = 0.1
    max_span_s: float = 4.0
    """Two views are not compared across a longer gap in the samples, or if they are further apart."""
    max_turn_misfit: float = 0.3
    """If the gyroscope misses this share of the camera's turns, it did not record this motion."""
    max_force_noise: float = 0.4
    """Likewise for the accelerometer, in m/s^2 per root hertz. A drone's vibration at 60 Hz gives 0.08."""
    rate_bias_sigma: float = 0.1
    """In rad/s: that of an uncalibrated gyroscope."""
    force_bias_sigma: float = 0.15
    """In m/s^2. Until the camera turns, such a bias looks like a tilt of 0.9 degrees."""
    min_force_walk: float = 0.005
    """In m/s^3 per root hertz. The bias also takes up the gravity that a bent reconstruction leaks."""
    bias_interval_s: float = 3.0
    max_bias_knots: int = 60
    """The bias is linear between knots this far apart. The time taken grows with their number squared."""
    outlier_medians: float = 4.0
    """A residual this many times the median is left out, as of a misplaced view or a knock."""
    max_adjustment_sigmas: float = 2.0
    """A bundle adjustment that moves the aligned scale further than this is not believed."""

    window_s: float = 4.0
    min_window_views: int = 4
    """A device's poses are compared in windows of both sizes. Longer ones hold more drift and more jumps."""
    max_window_misfit: float = 0.3
    """A window is not used if the two paths differ by this share of their extent."""
    device_scale_sigma: float = 0.02
    device_up_sigma_deg: float = 0.5
    """What a phone's own tracking is typically off by, which the pictures cannot show."""
    max_device_up_scatter_deg: float = 5.0
    """If the views disagree more on where the device has up, its poses are not those of these pictures."""

    pick_sigma_of_depth: float = 0.003
    """The error of a point that a user marks, as a share of its distance from the nearest view."""
