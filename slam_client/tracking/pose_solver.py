"""A frame's pose from points whose depths are more or less uncertain.

Minimizes, over the pose and every inverse depth p_i, the robust sum of

    |ray_i - project(direction_i + p_i (origin_i - centre))|^2 / sigma_i^2 + (p_i - prior_i)^2 / s_i^2.

Each p_i is solved for and eliminated. A well-mapped point then acts as in ordinary PnP, and one
of unknown depth gives just the epipolar constraint.
"""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Table
from slam_core.geometry.absolute_pose import CAUCHY_SIGMAS, stepped
from slam_core.geometry.transforms import Rigid
from slam_core.jit import compiled

_COARSE_TO_FINE = (16.0, 8.0, 4.0, 2.0, 1.0, 1.0)
_FINE = (2.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Lines(Table):
    """Points as `origin + direction / inverse_depth`."""

    origins: Floats
    directions: Floats
    inverse_depths: Floats
    sigmas: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    pose: Rigid
    inverse_depths: Floats
    """What this frame makes of them."""
    errors: Floats
    """Of the rays."""


def solve_pose(
    lines: Lines, rays: Floats, sigmas: Floats, start: Rigid, position_sigma: float, *, coarse: bool
) -> Solution:
    """The position is held to that of `start` by `position_sigma`. A `coarse` start may be far off."""
    pose, inverse_depths, errors = start, lines.inverse_depths.copy(), np.zeros(len(lines))
    prior = np.diag([position_sigma**-2] * 3 + [1e-6] * 3)
    for width in _COARSE_TO_FINE if coarse else _FINE:
        hessian, gradient = _normal_equations(
            lines.directions @ pose.rotation,
            (lines.origins - pose.translation) @ pose.rotation,
            lines.inverse_depths,
            lines.sigmas,
            rays,
            sigmas,
            width * CAUCHY_SIGMAS,
            inverse_depths,
            errors,
        )
        gradient[:3] += prior[0, 0] * (start.translation - pose.translation) @ pose.rotation
        pose = stepped(pose, np.linalg.solve(hessian + prior, gradient))
    return Solution(pose, inverse_depths, errors)


@compiled
def _normal_equations(
    directions: Floats,
    origins: Floats,
    priors: Floats,
    prior_sigmas: Floats,
    rays: Floats,
    sigmas: Floats,
    cauchy: float,
    inverse_depths: Floats,
    errors: Floats,
) -> tuple[Floats, Floats]:
    """Lines are in the camera's axes. `inverse_depths` and `errors` are updated in place."""
    hessian, gradient = np.zeros((6, 6)), np.zeros(6)
    for i in range(len(rays)):
        p, information, prior_information = inverse_depths[i], sigmas[i] ** -2, prior_sigmas[i] ** -2
        for attempt in range(3):
            z = max(directions[i, 2] + p * origins[i, 2], 1e-6)
            x, y = (directions[i, 0] + p * origins[i, 0]) / z, (directions[i, 1] + p * origins[i, 1]) / z
            rx, ry = rays[i, 0] - x, rays[i, 1] - y
            jx, jy = (origins[i, 0] - x * origins[i, 2]) / z, (origins[i, 1] - y * origins[i, 2]) / z
            stiffness = information * (jx * jx + jy * jy) + prior_information
            if attempt < 2:
                pull = information * (jx * rx + jy * ry) + prior_information * (priors[i] - p)
                p = max(p + pull / stiffness, 0.0)
        inverse_depths[i], errors[i] = p, (rx * rx + ry * ry) ** 0.5
        if z <= 1e-6:
            inverse_depths[i] = priors[i]
            continue
        chi2 = information * errors[i] ** 2 + prior_information * (p - priors[i]) ** 2
        weight = information / (1 + chi2 / cauchy**2)
        absorbed = information / stiffness if p > 0 else 0.0
        by_x = (-p / z, 0.0, p * x / z, x * y, -1 - x * x, y)
        by_y = (0.0, -p / z, p * y / z, 1 + y * y, -x * y, -x)
        for a in range(6):
            gradient[a] += weight * (by_x[a] * rx + by_y[a] * ry)
            along = absorbed * (by_x[a] * jx + by_y[a] * jy)
            for b in range(6):
                hessian[a, b] += weight * (
                    (by_x[a] - along * jx) * by_x[b] + (by_y[a] - along * jy) * by_y[b]
                )
    return hessian, gradient
