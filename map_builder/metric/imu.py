"""Scale and up from an IMU log: the gyroscope's fit, then the accelerometer's, and the checks on both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from map_builder.metric.accelerometer import fit_accelerometer
from map_builder.metric.adjustment import adjusted_scale
from map_builder.metric.gyroscope import GyroscopeFit, covered_spans, fit_gyroscope
from map_builder.metric.measurement import Measurement
from map_builder.metric.settings import MetricSettings, RigPrior
from slam_core.geometry.trajectory import Trajectory
from slam_core.inertial.model import GRAVITY, ImuLog, ImuRig
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress

_CONTRADICTION_SIGMAS = 3.0
_SURE_SIGN_SIGMA = 0.2  # A scale that is known to this share of itself has a certain sign.
_GRAVITY_SHARES = (0.8, 1.3)  # The median force is gravity's to within these, whatever carries the camera.


def measure_by_imu(
    reconstruction: Reconstruction, log: ImuLog, settings: MetricSettings, progress: Progress
) -> Measurement | str:
    """The measurement, or why the log is of no use. The views' times must rise strictly."""
    path = Trajectory.of((view.time_s, view.world_from_camera) for view in reconstruction.views)
    uncovered = "the IMU's samples cover too few of the views: check that both have the same clock"
    spans = covered_spans(path.times_s + log.rig.camera_delay_s, log.samples, settings)
    if spans.sum() < settings.min_views:
        return uncovered
    force = np.median(np.linalg.norm(log.samples.forces, axis=1))
    if not _GRAVITY_SHARES[0] < force / GRAVITY < _GRAVITY_SHARES[1]:
        return f"the IMU's accelerations are about {force:.3g}: they must be in m/s² and include gravity"
    gyroscope = fit_gyroscope(path, log, spans, settings)
    if gyroscope.misfit > settings.max_turn_misfit:
        return (
            f"the gyroscope misses {min(gyroscope.misfit, 1):.0%} of the camera's turns: check that the log "
            f"is of this recording, in rad/s, and on its clock to {settings.max_delay_s:g} s"
        )
    spans = covered_spans(path.times_s + gyroscope.rig.camera_delay_s, log.samples, settings)
    if (spans[1:] & spans[:-1]).sum() < settings.min_views - 2:
        return uncovered
    prior = settings.calibrated if log.calibrated else settings.by_convention
    if contradictions := " and ".join(_contradictions(log.rig, gyroscope, prior)):
        progress.note(f"the camera's turns put {contradictions}, so that is used")
    fit = fit_accelerometer(path, log, gyroscope, spans, settings)
    # Where the gyroscope's axes were not as given, only a scale shows that the accelerometer shares them.
    is_confirmed = fit.scale_sigma < _SURE_SIGN_SIGMA
    if fit.force_noise > settings.max_force_noise or (contradictions and not is_confirmed):
        return (
            "the accelerometer does not bear out the camera's motion: check that it has the gyroscope's axes"
        )
    # Safari gives the pull of gravity, and others the force against it. Failing the scale's sign, that of
    # the pictures decides, which are not upside down.
    upside_down = path.rotations[:, :, 1].mean(axis=0) @ fit.up > 0.5 and not log.calibrated
    is_negated = fit.scale < 0 if is_confirmed else upside_down
    up = -fit.up if is_negated else fit.up
    up_sigma_deg = float(np.hypot(fit.up_sigma_deg, settings.min_up_sigma_deg))
    if not is_confirmed or gyroscope.delay_sigma_s > settings.max_delay_sigma_s:
        return Measurement(None, None, up, up_sigma_deg, "the IMU")
    sigma = float(np.hypot(fit.scale_sigma, prior.gain))
    scale = abs(fit.scale)
    if log.calibrated and not (contradictions or is_negated) and sigma <= settings.max_scale_sigma:
        # A calibration that the turns bear out knows the mounting better than they do.
        rig = replace(log.rig, camera_delay_s=gyroscope.rig.camera_delay_s)
        adjusted = adjusted_scale(reconstruction, log.samples, replace(gyroscope, rig=rig), fit)
        scale = adjusted if abs(adjusted / scale - 1) < settings.max_adjustment_sigmas * sigma else scale
    return Measurement(scale, sigma, up, up_sigma_deg, "the IMU")


def _contradictions(assumed: ImuRig, fit: GyroscopeFit, prior: RigPrior) -> Iterator[str]:
    """Where the gyroscope's fit departs from what was assumed, in words."""
    turn_deg = (fit.rig.imu_from_camera @ assumed.imu_from_camera.inverse()).angle_deg
    if turn_deg > _CONTRADICTION_SIGMAS * prior.mounting_deg:
        yield f"the IMU {turn_deg:.1f}° from its given mounting"
    found_s = fit.rig.camera_delay_s
    given_s = assumed.camera_delay_s
    if abs(found_s - given_s) > _CONTRADICTION_SIGMAS * np.hypot(prior.delay_s, fit.delay_sigma_s):
        yield f"the IMU's clock {found_s:+.3f} s from the frames', and not {given_s:+.3f} s"
