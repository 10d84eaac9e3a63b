"""An IMU's clock, mounting and rate bias, from the turns that its gyroscope shares with the camera.

From one view to the next the camera turns by the rotation vector c, and the gyroscope by M c + b T, with M
the rotation `imu_from_camera`, b the bias and T the time between them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from map_builder.metric.settings import MetricSettings, RigPrior
from slam_core.arrays import Floats, Mask, interpolate, unit
from slam_core.estimation.losses import CAUCHY_SIGMAS
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, nearest_rotation, rotation_exp
from slam_core.inertial.model import ImuLog, ImuRig, ImuSamples
from slam_core.inertial.preintegration import preintegrate_spans

_DELAY_STEP_S = 0.002
_TYPICAL_TURN_ERROR = 0.003  # In radians, until the residuals tell.
_MIN_TURN_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class GyroscopeFit:
    rig: ImuRig
    """With the estimated rotation and delay."""
    mounting_covariance: Floats
    """Of a small turn of the mounting, about the IMU's axes."""
    delay_sigma_s: float
    rate_bias: Floats
    misfit: float
    """The median residual as a share of the median turn."""
    residual_density: float
    """The residuals as a random walk on each axis, in radians per root second."""


def covered_spans(times_s: Floats, samples: ImuSamples, settings: MetricSettings) -> Mask:
    """Which spans between consecutive times are short enough to integrate, and have samples throughout."""
    edges_s = np.concatenate([[-np.inf], samples.times_s, [np.inf]])
    gaps = np.flatnonzero(np.diff(edges_s) > settings.max_gap_s)
    begun = np.searchsorted(edges_s[gaps], times_s[1:], "left")
    ended = np.searchsorted(edges_s[gaps + 1], times_s[:-1], "right")
    lengths_s = np.diff(times_s)
    return np.asarray((begun == ended) & (lengths_s > 0) & (lengths_s <= settings.max_span_s))


def fit_gyroscope(path: Trajectory, log: ImuLog, spans: Mask, settings: MetricSettings) -> GyroscopeFit:
    """Search the delay, then refine mounting and bias. The priors are robust, so that evidence beats them."""
    prior = settings.calibrated if log.calibrated else settings.by_convention
    starts_s = path.times_s[:-1][spans]
    ends_s = path.times_s[1:][spans]
    steps = path.rotations[:-1].transpose(0, 2, 1) @ path.rotations[1:]
    turns = Rotation.from_matrix(steps[spans]).as_rotvec()
    delay_s, delay_sigma_s, rough = _search_delay(turns, starts_s, ends_s, log, prior, settings.max_delay_s)
    deltas = preintegrate_spans(log.samples, starts_s + delay_s, ends_s + delay_s, np.zeros(3))
    assumed = Rotation.from_matrix(log.rig.imu_from_camera.rotation)

    def errors(x: Floats) -> Floats:
        """For a turn of the rough mounting, and a bias."""
        measured = deltas.corrected(np.pad(x[3:], (0, 3)))[0]
        return np.asarray(
            turns @ (rotation_exp(x[:3]) @ rough).T - Rotation.from_matrix(measured).as_rotvec()
        )

    def whitened(x: Floats, sigma: float) -> Floats:
        off_deg = (Rotation.from_matrix(rotation_exp(x[:3]) @ rough) * assumed.inv()).as_rotvec(degrees=True)
        priors = [off_deg / prior.mounting_deg, x[3:] / settings.rate_bias_sigma]
        return np.concatenate([errors(x).ravel() / sigma, *priors])

    x = np.zeros(6)
    for _ in range(3):
        sigma = max(1.48 * float(np.median(np.abs(errors(x)))), _MIN_TURN_ERROR)
        solution = least_squares(whitened, x, loss="soft_l1", f_scale=CAUCHY_SIGMAS, args=(sigma,))
        x = solution.x
    imu_in_camera = log.rig.imu_from_camera.inverse().translation
    imu_from_camera = Rigid(rotation_exp(x[:3]) @ rough) @ Rigid(translation=-imu_in_camera)
    rig = replace(log.rig, imu_from_camera=imu_from_camera, camera_delay_s=delay_s)
    error, turn = (np.median(np.linalg.norm(vectors, axis=1)) for vectors in (errors(x), turns))
    covariance = np.linalg.inv(solution.jac.T @ solution.jac)[:3, :3]
    misfit = error / max(turn, 3 * _TYPICAL_TURN_ERROR)
    density = sigma / np.sqrt(np.median(deltas.lengths_s))
    return GyroscopeFit(rig, covariance, delay_sigma_s, x[3:], misfit, density)


def _search_delay(
    turns: Floats, starts_s: Floats, ends_s: Floats, log: ImuLog, prior: RigPrior, max_delay_s: float
) -> tuple[float, float, Floats]:
    """The posterior mean and sigma of the delay, and the mounting at its mode.

    At each delay the rates are summed over the spans, the bias is projected out, and M is Kabsch's.
    """
    shifts_s = np.arange(-max_delay_s, max_delay_s, _DELAY_STEP_S)
    delays_s = log.rig.camera_delay_s + shifts_s
    times_s = log.samples.times_s
    angles = cumulative_trapezoid(log.samples.rates, times_s, axis=0, initial=0)
    before, after = (
        interpolate(edges_s + delays_s[:, None], times_s, angles) for edges_s in (starts_s, ends_s)
    )
    steady = unit(ends_s - starts_s)[None]
    by_camera, by_gyroscope = (each - steady.T @ (steady @ each) for each in (turns, after - before))
    pull = (_TYPICAL_TURN_ERROR / np.radians(prior.mounting_deg)) ** 2 * log.rig.imu_from_camera.rotation
    mountings = nearest_rotation(by_gyroscope.transpose(0, 2, 1) @ by_camera + pull)
    misses = np.linalg.norm(by_camera @ mountings.transpose(0, 2, 1) - by_gyroscope, axis=2)
    # The likelihood under a Laplace distribution of unknown width, and a Cauchy prior.
    costs = len(turns) * np.log(misses.mean(axis=1) + _MIN_TURN_ERROR)
    costs += np.log1p((shifts_s / prior.delay_s) ** 2)
    weights = softmax(-costs)
    delay_s = float(weights @ delays_s)
    return delay_s, float(np.sqrt(weights @ (delays_s - delay_s) ** 2)), mountings[costs.argmin()]
