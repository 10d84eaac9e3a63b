"""Refining a camera's pose against points whose depths are more or less uncertain.

Minimizes, over the pose and every inverse depth p_i, the sum of the Cauchy losses of

    |ray_i - project(direction_i + p_i (origin_i - centre))|^2 / sigma_i^2 + (p_i - prior_i)^2 / s_i^2.

Each p_i is solved for and eliminated. A point of exact depth then acts as in ordinary PnP, and one
of unknown depth gives just the epipolar constraint. The tracker, the mapper, the server and the map
builder all refine their poses here.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slam_core.arrays import Floats, Table
from slam_core.estimation.losses import CAUCHY_SIGMAS
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.jit import compiled

POSE, RAY, RESIDUAL = slice(0, 6), slice(6, 8), 8
"""The columns of a linearized row: by a shift and a turn, by the projected ray, and then the residual."""
_DEPTH_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class Lines(Table):
    """Points as `origin + direction / inverse_depth`, which holds for points at infinity too."""

    origins: Floats
    directions: Floats
    inverse_depths: Floats
    sigmas: Floats
    """Of the inverse depths."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The Gauss-Newton steps of a refinement, one entry of each array a step."""

    loss_widths: Floats
    """Multiples of the Cauchy loss's usual width. A wide loss lets a far start converge."""
    gates: Floats
    """A step ignores the points whose ray error, at their prior depth, is larger than this."""

    @staticmethod
    def annealed(*loss_widths: float) -> "Schedule":
        return Schedule(np.array(loss_widths, float), np.full(len(loss_widths), np.inf))

    @staticmethod
    def gated(*gates: float) -> "Schedule":
        return Schedule(np.ones(len(gates)), np.array(gates, float))


FROM_FAR = Schedule.annealed(16, 8, 4, 2, 1, 1)
FROM_NEAR = Schedule.annealed(2, 1, 1, 1)


@dataclass(frozen=True, eq=False)
class Linearization:
    """Every point's part in the cost at one pose, with its inverse depth solved for."""

    inverse_depths: Floats
    errors: Floats
    """Of the rays, at those inverse depths."""
    squares: Floats
    """Squared Mahalanobis distances, of ray and depth together. Infinite behind the camera."""
    rows: Floats
    """(2, 9, n): the whitened Jacobian and residual, along the epipolar line and across it."""

    @property
    def pose_information(self) -> Floats:
        """(n, 6, 6): what each point says about the pose."""
        jacobians = self.rows[:, POSE]
        return np.asarray(np.einsum("kin,kjn->nij", jacobians, jacobians))


@dataclass(frozen=True, eq=False)
class Solution(Linearization):
    """A refined pose, with the linearization of its last step."""

    pose: Rigid
    information: Floats
    fewest_points: int
    """The smallest number of points that passed the gate of any step."""

    @cached_property
    def covariance(self) -> Floats:
        """Of a shift and a turn in the camera's axes."""
        return np.linalg.inv(self.information)


def solve_pose(
    lines: Lines,
    rays: Floats,
    sigmas: Floats,
    start: Rigid,
    schedule: Schedule,
    position_sigma: float = math.inf,
) -> Solution:
    """Refine a pose from `start`, whose position is a prior of width `position_sigma`."""
    pose = start.matrix.copy()
    information = np.empty((6, 6))
    outputs = _empty_outputs(lines)
    steps = schedule.loss_widths, schedule.gates
    fewest = _solve(_inputs(lines, rays, sigmas), pose, position_sigma**-2, steps, information, outputs)
    return Solution(*outputs, Rigid(pose[:3, :3], pose[:3, 3]), information, fewest)


def linearize(
    lines: Lines, rays: Floats, sigmas: Floats, pose: Rigid, gate: float = math.inf
) -> Linearization:
    """Solve the inverse depths for a known pose, and measure how well each point within the gate fits."""
    outputs = _empty_outputs(lines)
    _linearize(_inputs(lines, rays, sigmas), pose.matrix, gate, outputs)
    return Linearization(*outputs)


_Inputs = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
_Outputs = tuple[Floats, Floats, Floats, Floats]


def _inputs(lines: Lines, rays: Floats, sigmas: Floats) -> _Inputs:
    """The arrays as contiguous doubles, so that the loops are compiled only once."""
    return (
        np.ascontiguousarray(lines.origins, float),
        np.ascontiguousarray(lines.directions, float),
        np.ascontiguousarray(lines.inverse_depths, float),
        np.ascontiguousarray(lines.sigmas, float),
        np.ascontiguousarray(rays, float),
        np.ascontiguousarray(sigmas, float),
    )


def _empty_outputs(lines: Lines) -> _Outputs:
    count = len(lines)
    return lines.inverse_depths.astype(float), np.empty(count), np.empty(count), np.empty((2, 9, count))


@compiled
def _solve(
    inputs: _Inputs,
    pose: Floats,
    stiffness: float,
    schedule: tuple[Floats, Floats],
    information: Floats,
    outputs: _Outputs,
) -> int:
    """Run Gauss-Newton on `pose` in place. Returns the fewest points of a step."""
    loss_widths, gates = schedule
    squares, rows = outputs[2], outputs[3]
    start = (pose[0, 3], pose[1, 3], pose[2, 3])
    fewest = len(squares)
    for step in range(len(gates)):
        fewest = min(fewest, _linearize(inputs, pose, gates[step], outputs))
        system = _normal_equations(rows, squares, loss_widths[step] * CAUCHY_SIGMAS)
        for a in range(3):
            system[a, a] += stiffness
            for b in range(3):
                system[a, 6] += stiffness * pose[b, a] * (start[b] - pose[b, 3])
        for a in range(6):
            system[a, a] += 1e-12 * system[a, a] + (1e-18 if a < 3 else 1e-6)  # Keeps the system regular.
            for b in range(6):
                information[a, b] = system[a, b]
        _eliminate(system)
        _move(pose, system[:, 6])
    return fewest


@compiled
def _linearize(inputs: _Inputs, pose: Floats, gate: float, outputs: _Outputs) -> int:
    """Fill in a `Linearization`, and return how many points passed the gate. The others get zero rows."""
    origins, directions, priors, prior_sigmas, rays, sigmas = inputs
    inverse_depths, errors, squares, rows = outputs
    passed = 0
    for i in range(len(rays)):
        way = into_camera(pose, directions[i, 0], directions[i, 1], directions[i, 2])
        base = into_camera(
            pose, origins[i, 0] - pose[0, 3], origins[i, 1] - pose[1, 3], origins[i, 2] - pose[2, 3]
        )
        ray = (rays[i, 0], rays[i, 1])
        sigma = sigmas[i]
        p, near, x, y, rx, ry = _best_depth(
            way, base, ray, sigma, inverse_depths[i], priors[i], prior_sigmas[i]
        )
        errors[i] = math.sqrt(rx * rx + ry * ry)
        is_out = near >= 1e6
        if gate < math.inf and not is_out:
            _, at_x, at_y = _project(way, base, priors[i])
            is_out = (ray[0] - at_x) ** 2 + (ray[1] - at_y) ** 2 >= gate**2
        if is_out:
            inverse_depths[i] = priors[i]
            squares[i] = math.inf
            for k in range(9):
                rows[0, k, i] = rows[1, k, i] = 0.0
            continue
        passed += 1
        inverse_depths[i] = p
        squares[i] = (errors[i] / sigma) ** 2 + ((p - priors[i]) / prior_sigmas[i]) ** 2
        # The depth's uncertainty widens the ray's along the epipolar line (ux, uy), and not across it.
        jx, jy = (base[0] - x * base[2]) * near, (base[1] - y * base[2]) * near
        length = math.sqrt(jx * jx + jy * jy)
        ux, uy = (jx / length, jy / length) if length > 0 else (1.0, 0.0)
        along = math.sqrt(sigma**2 + (length * prior_sigmas[i]) ** 2) if p > 0 else sigma
        by_x = (-p * near, 0.0, p * x * near, x * y, -1 - x * x, y, 1.0, 0.0)
        by_y = (0.0, -p * near, p * y * near, 1 + y * y, -x * y, -x, 0.0, 1.0)
        for k in range(8):
            rows[0, k, i] = (ux * by_x[k] + uy * by_y[k]) / along
            rows[1, k, i] = (ux * by_y[k] - uy * by_x[k]) / sigma
        rows[0, RESIDUAL, i] = (ux * rx + uy * ry) * along / sigma**2
        rows[1, RESIDUAL, i] = (ux * ry - uy * rx) / sigma
    return passed


_Vector = tuple[float, float, float]


@compiled
def _project(way: _Vector, base: _Vector, p: float) -> _Vector:
    """Project `way + p base`. Returns one over its z, which is 1e6 behind the camera, and its ray."""
    near = 1 / max(way[2] + p * base[2], 1e-6)
    return near, (way[0] + p * base[0]) * near, (way[1] + p * base[1]) * near


@compiled
def _best_depth(
    way: _Vector,
    base: _Vector,
    ray: tuple[float, float],
    sigma: float,
    p: float,
    prior: float,
    prior_sigma: float,
) -> tuple[float, float, float, float, float, float]:
    """Solve one inverse depth from `p`. Returns it, the point's projection, and the ray's residual."""
    information, prior_information = 1 / sigma**2, 1 / prior_sigma**2
    for _ in range(_DEPTH_ITERATIONS):
        near, x, y = _project(way, base, p)
        rx, ry = ray[0] - x, ray[1] - y
        jx, jy = (base[0] - x * base[2]) * near, (base[1] - y * base[2]) * near
        pull = information * (jx * rx + jy * ry) + prior_information * (prior - p)
        change = max(pull / (information * (jx * jx + jy * jy) + prior_information), -p)
        change = min(change, 0.5 / (near * max(-base[2], 1e-9)))  # Never through the camera's plane.
        p += change
        if abs(change * base[2] * near) < 0.02:  # The projection is linear over so small a change.
            break
    return p, near, x, y, rx - change * jx, ry - change * jy


@compiled
def _normal_equations(rows: Floats, squares: Floats, cauchy: float) -> Floats:
    """The normal equations (6, 7) under a Cauchy loss. The last column is the gradient."""
    weights = 1 / (1 + squares / cauchy**2)
    system = np.zeros((7, 7))
    for a in range(6):
        for b in range(a, 7):
            column = b if b < 6 else RESIDUAL
            total = 0.0
            for i in range(len(weights)):
                products = rows[0, a, i] * rows[0, column, i] + rows[1, a, i] * rows[1, column, i]
                total += weights[i] * products
            system[a, b] = system[b, a] = total
    return system[:6]


@compiled
def _eliminate(system: Floats) -> None:
    """Solve by Gauss-Jordan. The last column then holds the step."""
    for pivot in range(6):
        for column in range(6, pivot - 1, -1):
            system[pivot, column] /= system[pivot, pivot]
            for row in range(6):
                system[row, column] -= (row != pivot) * system[row, pivot] * system[pivot, column]


@compiled
def _move(pose: Floats, step: Floats) -> None:
    """Shift and turn the camera in its own axes, the turn by the Cayley transform."""
    x, y, z = step[3] / 2, step[4] / 2, step[5] / 2
    gain = 2 / (1 + x * x + y * y + z * z)
    for row in range(3):
        a, b, c = pose[row, 0], pose[row, 1], pose[row, 2]
        pose[row, 3] += a * step[0] + b * step[1] + c * step[2]
        p, q, r = b * z - c * y, c * x - a * z, a * y - b * x
        pose[row, 0] += gain * (p + q * z - r * y)
        pose[row, 1] += gain * (q + r * x - p * z)
        pose[row, 2] += gain * (r + p * y - q * x)


@compiled
def into_camera(pose: Floats, x: float, y: float, z: float) -> _Vector:
    """A direction in the axes of the camera with this 4x4 pose."""
    return (
        pose[0, 0] * x + pose[1, 0] * y + pose[2, 0] * z,
        pose[0, 1] * x + pose[1, 1] * y + pose[2, 1] * z,
        pose[0, 2] * x + pose[1, 2] * y + pose[2, 2] * z,
    )
