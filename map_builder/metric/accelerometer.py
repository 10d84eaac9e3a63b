"""A path's scale and gravity, from the accelerations that it shares with an accelerometer.

Velocities drop out of three consecutive views (Mur-Artal and Tardos 2017). With D the change of mean velocity
at the middle one, c and R the views' centres and rotations, and h half the time from the first to the third:

    s D c  +  D R arm  -  h g  =  the preintegrated force, less its bias

Both sides are noisy. Plain least squares would shrink s by the share of noise in D c, which is large when
views are close. So D c is instrumented by its estimate from both sensors, as in total least squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from map_builder.metric.gyroscope import GyroscopeFit
from map_builder.metric.noise import Noise, velocity_changes
from map_builder.metric.settings import MetricSettings
from slam_core.arrays import Floats, Mask, interpolate, unit
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import skew
from slam_core.inertial.model import GRAVITY, ImuLog
from slam_core.inertial.preintegration import preintegrate_spans

_ITERATIONS = 8
_BLOCKS = 8  # Stretches of the path whose disagreement on the scale is a second estimate of its sigma.


@dataclass(frozen=True, eq=False)
class AccelerometerFit:
    scale: float
    """Metres for each unit of the path. Negative, and `up` reversed, if the forces have the wrong sign."""
    scale_sigma: float
    """As a share of the scale. Infinite if the two sensors share no acceleration."""
    up: Floats
    up_sigma_deg: float
    force_bias: Floats
    """Its mean over the path."""
    force_noise: float
    """The density that the residuals show, in m/s^2 per root hertz."""
    inliers: Mask
    """Which of the views, without the first and the last, were used."""


@dataclass(frozen=True, eq=False)
class _Equations:
    """s seen + others @ x - h g = felt, with one row of three axes for each view but the first and last."""

    seen: Floats
    felt: Floats
    halves_s: Floats
    others: Floats
    """(n, 3, k): for the errors of the lever arm and the mounting, and the bias at each knot."""
    priors: Floats
    """(k, k): whitens x."""


def fit_accelerometer(
    path: Trajectory, log: ImuLog, gyroscope: GyroscopeFit, spans: Mask, settings: MetricSettings
) -> AccelerometerFit:
    """Alternate between the unknowns, and the noise levels and outliers that their residuals show."""
    system = _equations(path, log, gyroscope, spans, settings)
    usable = rows = spans[1:] & spans[:-1]
    everywhere = Noise.at(path.times_s)
    noise = everywhere.of_rows(rows)
    up = unit(system.felt[rows].sum(axis=0))
    instrument = system.seen[rows]
    for _ in range(_ITERATIONS):
        fit, residuals = _solve(system, rows, instrument, up, noise)
        up = fit.up
        sizes = np.linalg.norm(residuals, axis=1) / everywhere.sigmas(noise.levels)
        rows = usable & (sizes <= settings.outlier_medians * np.median(sizes[usable]))
        noise = everywhere.of_rows(rows).fitted(residuals[rows], log.rig.force_noise)
        instrument = fit.scale * system.seen[rows] - noise.camera_share(residuals[rows])
    return fit


def _solve(
    system: _Equations, rows: Mask, instrument: Floats, up: Floats, noise: Noise
) -> tuple[AccelerometerFit, Floats]:
    """One generalized least-squares solution, linear in the tilt from `up`, and all rows' residuals."""
    across = null_space(up[None])
    against_gravity = GRAVITY * system.halves_s[:, None]
    felt = system.felt - against_gravity * up
    others = np.concatenate([against_gravity[..., None] * across, system.others], axis=2)
    matrix = np.vstack([noise.whiten(others[rows]), np.pad(system.priors, ((0, 0), (2, 0)))])
    columns = noise.whiten(np.stack([system.seen[rows], felt[rows], instrument], axis=2))
    columns = np.pad(columns, ((0, len(system.priors)), (0, 0)))
    covariance = np.linalg.inv(matrix.T @ matrix)
    explained = covariance @ (matrix.T @ columns)
    # What the other unknowns cannot explain of each column is all that tells the scale.
    only_seen, only_felt, only_instrument = (columns - matrix @ explained).T
    scale = float(only_instrument @ only_felt / (only_instrument @ only_seen or np.inf))
    x = explained[:, 1] - scale * explained[:, 0]
    scale_sigma = _scale_sigma(scale * only_seen, only_felt, only_instrument, 3 * rows.sum())
    tilt_by_scale = min(scale_sigma, 1) * scale * explained[:2, 0]
    up_sigma_deg = np.degrees(np.sqrt(np.trace(covariance[:2, :2]) + tilt_by_scale @ tilt_by_scale))
    bias = x[8:].reshape(-1, 3).mean(axis=0)
    up = unit(up + across @ x[:2])
    fit = AccelerometerFit(scale, scale_sigma, up, up_sigma_deg, bias, noise.levels[0], rows)
    return fit, scale * system.seen + others @ x - felt


def _scale_sigma(seen: Floats, felt: Floats, instrument: Floats, measured: int) -> float:
    """The relative sigma, from whitened columns in metres whose first `measured` rows are not priors.

    The information is the product of the two sensors, to which the noise of neither adds. The spread is that
    of the noise model, or if larger that between stretches of the path, as when its scale drifts.
    """
    if (information := seen @ felt) <= 0:
        return np.inf
    instrument = instrument * (information / (instrument @ felt))
    scores = [block.sum() for block in np.array_split((instrument * (seen - felt))[:measured], _BLOCKS)]
    return float(np.sqrt(max(instrument @ instrument, _BLOCKS * np.var(scores, ddof=1))) / information)


def _equations(
    path: Trajectory, log: ImuLog, gyroscope: GyroscopeFit, spans: Mask, settings: MetricSettings
) -> _Equations:
    rig = gyroscope.rig
    camera_from_imu = rig.imu_from_camera.inverse()
    lengths_s = np.diff(path.times_s)
    starts_s = path.times_s[:-1] + rig.camera_delay_s
    deltas = preintegrate_spans(log.samples, starts_s, starts_s + spans * lengths_s, gyroscope.rate_bias)
    rotations = path.rotations[:-1] @ camera_from_imu.rotation

    def in_rows(speeds: Floats, shifts: Floats) -> Floats:
        """From the spans' dv and dp in the IMU's axes, or their Jacobians, each (spans, 3, k)."""
        return np.asarray(
            np.diff(rotations @ shifts / lengths_s[:, None, None], axis=0) + (rotations @ speeds)[:-1]
        )

    weights, bias_priors = _bias_model(path.times_s, max(rig.force_walk, settings.min_force_walk), settings)
    by_knots = (deltas.by_biases[:, 3:, None, 3:] * weights[:, None, :, None]).reshape(len(deltas), 6, -1)
    changes = velocity_changes(path.times_s)
    by_arm = (changes @ path.rotations.reshape(-1, 9)).reshape(-1, 3, 3)
    by_mounting = in_rows(skew(deltas.speeds), skew(deltas.shifts))
    others = np.concatenate([by_arm, -by_mounting, -in_rows(by_knots[:, :3], by_knots[:, 3:])], axis=2)
    felt = in_rows(deltas.speeds[..., None], deltas.shifts[..., None])[..., 0]
    prior = settings.calibrated if log.calibrated else settings.by_convention
    mounting_prior = np.linalg.inv(np.linalg.cholesky(gyroscope.mounting_covariance))
    return _Equations(
        changes @ path.positions,
        felt - by_arm @ camera_from_imu.translation,
        (lengths_s[1:] + lengths_s[:-1]) / 2,
        others,
        block_diag(np.eye(3) / prior.lever_arm_m, mounting_prior, bias_priors),
    )


def _bias_model(times_s: Floats, walk: float, settings: MetricSettings) -> tuple[Floats, Floats]:
    """The weight of each knot in each span's bias, and the whitening of the knots as a random walk."""
    count = min(int(np.ptp(times_s) / settings.bias_interval_s) + 2, settings.max_bias_knots)
    knots_s, step_s = np.linspace(times_s[0], times_s[-1], count, retstep=True)
    weights = interpolate((times_s[1:] + times_s[:-1]) / 2, knots_s, np.eye(count))
    first = np.eye(1, count) / settings.force_bias_sigma
    steps = np.diff(np.eye(count), axis=0) / (walk * np.sqrt(step_s))
    return weights, np.kron(np.vstack([first, steps]), np.eye(3))
