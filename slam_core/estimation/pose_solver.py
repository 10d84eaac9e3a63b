"""A frame's pose from points whose depths are more or less uncertain.

Minimizes, over the pose and every inverse depth p_i, the robust sum of

    |ray_i - project(direction_i + p_i (origin_i - centre))|^2 / sigma_i^2 + (p_i - prior_i)^2 / s_i^2.

Each p_i is solved for and eliminated. A well-mapped point then acts as in ordinary PnP, and one
of unknown depth gives just the epipolar constraint.
"""

import math
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Table
from slam_core.estimation.absolute_pose import CAUCHY_SIGMAS
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.jit import compiled

_COARSE_TO_FINE = np.array([16.0, 8.0, 4.0, 2.0, 1.0, 1.0])
_FINE = np.array([2.0, 1.0, 1.0, 1.0])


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
    """Solve the pose, held to the position of `start` by `position_sigma`. A `coarse` start may be far."""
    return _run(lines, rays, sigmas, start, position_sigma, _COARSE_TO_FINE if coarse else _FINE)


def _run(
    lines: Lines, rays: Floats, sigmas: Floats, start: Rigid, position_sigma: float, widths: Floats
) -> Solution:
    inverse_depths = lines.inverse_depths.copy()
    errors = np.zeros(len(lines))
    pose = start.matrix.copy()
    points = (lines.origins, lines.directions, lines.inverse_depths, lines.sigmas)
    measured = (np.ascontiguousarray(rays), np.ascontiguousarray(sigmas))
    _solve(points, measured, pose, position_sigma**-2, widths, inverse_depths, errors)
    return Solution(Rigid(pose[:3, :3], pose[:3, 3]), inverse_depths, errors)


def solve_depths(lines: Lines, rays: Floats, sigmas: Floats, pose: Rigid) -> Floats:
    """The inverse depths alone, for a known pose."""
    return _run(lines, rays, sigmas, pose, 1e-9, _FINE[-1:]).inverse_depths


@compiled
def _solve(
    points: tuple[Floats, Floats, Floats, Floats],
    measured: tuple[Floats, Floats],
    pose: Floats,
    stiffness: float,
    widths: Floats,
    inverse_depths: Floats,
    errors: Floats,
) -> None:
    """Gauss-Newton. `pose`, `inverse_depths` and `errors` are updated in place."""
    start, system = (pose[0, 3], pose[1, 3], pose[2, 3]), np.empty((6, 7))
    for width in widths:
        system.fill(0.0)
        for a in range(3):
            system[a, a], system[a + 3, a + 3] = stiffness, 1e-6
            for b in range(3):
                system[a, 6] += stiffness * pose[b, a] * (start[b] - pose[b, 3])
        _add_points(system, points, measured, pose, width * CAUCHY_SIGMAS, inverse_depths, errors)
        for pivot in range(6):  # Gauss-Jordan, after which the last column is the step.
            for column in range(6, pivot - 1, -1):
                system[pivot, column] /= system[pivot, pivot]
                for row in range(6):
                    system[row, column] -= (row != pivot) * system[row, pivot] * system[pivot, column]
        _step(pose, system)


@compiled
def _step(pose: Floats, system: Floats) -> None:
    """Shift and turn the camera in its own axes, the turn by the Cayley transform."""
    x, y, z = system[3, 6] / 2, system[4, 6] / 2, system[5, 6] / 2
    gain = 2 / (1 + x * x + y * y + z * z)
    for row in range(3):
        a, b, c = pose[row, 0], pose[row, 1], pose[row, 2]
        pose[row, 3] += a * system[0, 6] + b * system[1, 6] + c * system[2, 6]
        p, q, r = b * z - c * y, c * x - a * z, a * y - b * x
        pose[row, 0] += gain * (p + q * z - r * y)
        pose[row, 1] += gain * (q + r * x - p * z)
        pose[row, 2] += gain * (r + p * y - q * x)


@compiled
def _add_points(
    system: Floats,
    points: tuple[Floats, Floats, Floats, Floats],
    measured: tuple[Floats, Floats],
    pose: Floats,
    cauchy: float,
    inverse_depths: Floats,
    errors: Floats,
) -> None:
    """Add every point's share to the normal equations, whose last column is the gradient."""
    (origins, directions, priors, prior_sigmas), (rays, sigmas) = points, measured
    for i in range(len(rays)):
        way = into_camera(pose, directions[i, 0], directions[i, 1], directions[i, 2])
        base = into_camera(
            pose, origins[i, 0] - pose[0, 3], origins[i, 1] - pose[1, 3], origins[i, 2] - pose[2, 3]
        )
        p, information, prior_information = inverse_depths[i], 1 / sigmas[i] ** 2, 1 / prior_sigmas[i] ** 2
        for _ in range(4):
            near = 1 / max(way[2] + p * base[2], 1e-6)
            x, y = (way[0] + p * base[0]) * near, (way[1] + p * base[1]) * near
            rx, ry = rays[i, 0] - x, rays[i, 1] - y
            jx, jy = (base[0] - x * base[2]) * near, (base[1] - y * base[2]) * near
            softness = 1 / (information * (jx * jx + jy * jy) + prior_information)
            change = max(
                softness * (information * (jx * rx + jy * ry) + prior_information * (priors[i] - p)), -p
            )
            change = min(change, 0.5 / (near * max(-base[2], 1e-9)))  # Never through the camera's plane.
            p, rx, ry = p + change, rx - change * jx, ry - change * jy
            if abs(change * base[2] * near) < 0.02:
                break
        inverse_depths[i], errors[i] = p, math.sqrt(rx * rx + ry * ry)
        if near >= 1e6:
            inverse_depths[i] = priors[i]
            continue
        chi2 = information * errors[i] ** 2 + prior_information * (p - priors[i]) ** 2
        weight, absorbed = information / (1 + chi2 / cauchy**2), information * softness * (p > 0)
        by_x = (-p * near, 0.0, p * x * near, x * y, -1 - x * x, y)
        by_y = (0.0, -p * near, p * y * near, 1 + y * y, -x * y, -x)
        for a in range(6):
            system[a, 6] += weight * (by_x[a] * rx + by_y[a] * ry)
            along = absorbed * (by_x[a] * jx + by_y[a] * jy)
            left_x, left_y = weight * (by_x[a] - along * jx), weight * (by_y[a] - along * jy)
            for b in range(6):
                system[a, b] += left_x * by_x[b] + left_y * by_y[b]


@compiled
def into_camera(pose: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    """A direction in the axes of the camera with this 4x4 pose."""
    return (
        pose[0, 0] * x + pose[1, 0] * y + pose[2, 0] * z,
        pose[0, 1] * x + pose[1, 1] * y + pose[2, 1] * z,
        pose[0, 2] * x + pose[1, 2] * y + pose[2, 2] * z,
    )
