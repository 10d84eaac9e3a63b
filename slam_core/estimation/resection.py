"""Camera resectioning: an image's pose together with a correction of its intrinsics, under a prior.

Each Gauss-Newton step linearizes with `pose_solver`, eliminates the pose, and moves to the most probable
component of the correction's posterior. The picture's rolling shutter is estimated too, as it would
otherwise be taken for an error of the lens.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from slam_core.arrays import Floats
from slam_core.estimation.absolute_pose import MIN_POINTS, Correspondences, stepped
from slam_core.estimation.intrinsics import PARAMETERS, ZOOM, Correction, IntrinsicsPrior, Likelihood
from slam_core.estimation.losses import CAUCHY_SIGMAS
from slam_core.estimation.pose_solver import POSE, RAY, RESIDUAL, linearize
from slam_core.geometry.transforms import Rigid

_INTRINSICS = slice(POSE.stop, POSE.stop + PARAMETERS)
_MAX_ZOOM_STEP = 0.3  # Of the log focal length. The linearization holds no further.
_SHUTTERS = np.array([(1.0, 0.0), (0.05, 0.03), (0.01, 0.12)])
"""Odds and sigmas of the shutter's stretch and shear. A readout of 25 ms gives 3% at 70 degrees a second."""
_KEPT_SHARE = 0.5  # Of the matches in the gate. A step that keeps fewer is too long.
_MAX_STEPS = 5  # For each gate.
_SETTLED = 1e-3  # A step that changes no parameter by more, and no angle, ends the use of a gate.


@dataclass(frozen=True, eq=False)
class Resection:
    pose: Rigid
    correction: Correction
    """The most probable one, which goes with the pose, and the posterior's spread about it."""
    likelihood: Likelihood = field(default_factory=Likelihood)
    """What this image alone says about the lens. Its own shutter has been marginalized."""
    covariance_from_intrinsics: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    """(6, 6): the part of the pose's covariance that the correction's uncertainty causes."""
    surprise: float = 0.0
    """The prior's log odds against the components that won, compared with its own most probable one."""


def resect(
    matches: Correspondences,
    weights: Floats,
    start: Resection,
    prior: IntrinsicsPrior,
    gates: Sequence[float],
) -> Resection | None:
    """Refine a pose and a correction from these starting values. None if too few matches stay near.

    The matches' rays are the given camera's, and `weights` discount those whose errors are correlated. The
    steps use the matches whose error in the given camera is under a gate, and settle at each gate in turn.
    """
    log_odds = np.log(np.maximum(prior.weights / prior.weights.max(), 1e-300))
    prior = IntrinsicsPrior.mixed(
        [(odds, prior.widened(Correction.within(0.0, shutter=sigma))) for odds, sigma in _SHUTTERS]
    )
    found = start
    for gate in gates:
        if not (settled := _settled(matches, weights, found, prior, gate)):
            return None
        found = settled
    posterior = prior.updated(found.likelihood)[0].weights.reshape(len(_SHUTTERS), -1)
    shutter = Correction.within(0.0, shutter=float(np.sqrt(posterior.sum(axis=1) @ _SHUTTERS[:, 1] ** 2)))
    surprise = -float(log_odds @ posterior.sum(axis=0))
    return replace(found, likelihood=found.likelihood.blurred(shutter), surprise=surprise)


def _settled(
    matches: Correspondences, weights: Floats, start: Resection, prior: IntrinsicsPrior, gate: float
) -> Resection | None:
    """Take steps at one gate until they are small. One that throws most matches out of the gate is shortened.

    Before a plane, focal length and distance trade off along a curved valley, which a long step leaves.
    """
    if not (equations := _normal_equations(matches, weights, start.pose, start.correction, gate)):
        return None
    last = start
    max_zoom_step = _MAX_ZOOM_STEP
    for _ in range(_MAX_STEPS):
        system, count = equations
        found = _step(last, system, prior, max_zoom_step)
        if not np.isfinite(found.pose.matrix).all():
            return None
        change = found.correction.mean - last.correction.mean
        if max(np.abs(change).max(), np.abs(found.pose.rotation - last.pose.rotation).max()) < _SETTLED:
            return found
        following = _normal_equations(matches, weights, found.pose, found.correction, gate)
        if following and following[1] >= _KEPT_SHARE * count:
            last = found
            equations = following
        else:
            max_zoom_step = max(abs(change[ZOOM]), _SETTLED) / 3
    return None if last is start else last


def _normal_equations(
    matches: Correspondences, weights: Floats, pose: Rigid, correction: Correction, gate: float
) -> tuple[Floats, int] | None:
    """The system (13, 14) over the pose and the correction, and the number of matches in the gate.

    Its last column is the gradient. It is scaled down if the residuals exceed their sigmas, as under blur.
    """
    inputs = correction.applied(matches).solver_inputs(pose)
    found = linearize(*inputs, pose, gate / correction.focal_factor)
    near = np.isfinite(found.squares)
    if near.sum() < MIN_POINTS:
        return None
    rows = found.rows.transpose(2, 0, 1)
    by_correction = -rows[..., RAY] @ correction.jacobians(matches.rays)
    columns = np.concatenate([rows[..., POSE], by_correction, rows[..., RESIDUAL, None]], axis=2)
    variance = max(float(np.median(found.squares[near])) / (2 * np.log(2)), 1.0)
    robust = weights / (variance + found.squares / CAUCHY_SIGMAS**2)
    weighted = (columns * robust[:, None, None]).reshape(-1, columns.shape[2])
    return weighted[:, :-1].T @ columns.reshape(weighted.shape), int(near.sum())


def _step(last: Resection, system: Floats, prior: IntrinsicsPrior, max_zoom_step: float) -> Resection:
    """Eliminate the pose by its Schur complement, update the prior, and substitute back."""
    of_pose = system[POSE, POSE]
    solved = np.linalg.solve(of_pose + np.diag(1e-9 * of_pose.diagonal() + 1e-18), system[POSE, POSE.stop :])
    reduced = system[_INTRINSICS, POSE.stop :] - system[_INTRINSICS, POSE] @ solved
    information = reduced[:, :-1]
    likelihood = Likelihood(information, reduced[:, -1] + information @ last.correction.mean)
    posterior = prior.updated(likelihood)[0].summary
    change = posterior.mean - last.correction.mean
    change *= max_zoom_step / max(abs(change[ZOOM]), max_zoom_step)
    by_correction = solved[:, :-1]
    return Resection(
        stepped(last.pose, solved[:, -1] - by_correction @ change),
        Correction(last.correction.mean + change, posterior.covariance),
        likelihood,
        by_correction @ posterior.covariance @ by_correction.T,
    )
