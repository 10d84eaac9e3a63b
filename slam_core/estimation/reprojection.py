"""The compiled loops of the bundle adjustment: reprojection, triangulation and the Schur complement.

A point is a ray (a, b) of its host view and an inverse depth p. In a view v it lies along
    R_v^T (R_host (a, b, 1) + p (c_host - c_v)),
which stays sound for points at infinity. lenses.py has the rest of the projection.
"""

import math

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.runtime.jit import compiled

CAUCHY_SIGMAS = 2.0
_BEHIND_SIGMAS = 100.0
_PROPOSALS = 5
_POINT, _POSE, _LENS, _RESIDUAL = 0, 3, 9, 15
"""Where each derivative starts in a row of the Jacobian."""

Cameras = tuple[Floats, Floats, Floats, Ints]
"""Rotations, centres, the lenses' parameters, and each view's lens."""
Measured = tuple[Ints, Ints, Floats, Floats, Floats]
"""Where each track starts, and then for each observation its view, ray, image motion and sigma."""


@compiled
def _reproject(
    cameras: Cameras, measured: Measured, row: int, host: int, point: Floats, out: Floats, whole: bool
) -> float:
    """Fill `out` (2, 16) with one observation's whitened Jacobian and residual, and return its squared error.

    Only if `whole` are the derivatives by pose and lens filled in.
    """
    rotations, centres, lenses, lens_of = cameras
    _, views, rays, flows, sigmas = measured
    view = views[row]
    for a in range(3):  # For now `out` holds the derivative of the position in the view, transposed.
        across = down = ahead = base = 0.0
        for b in range(3):
            turn = rotations[view, b, a]
            across, down = across + turn * rotations[host, b, 0], down + turn * rotations[host, b, 1]
            ahead, base = (
                ahead + turn * rotations[host, b, 2],
                base + turn * (centres[host, b] - centres[view, b]),
            )
        out[0, 3 + a], out[0, 6 + a], out[0, 9 + a] = across, down, base
        out[1, 3 + a] = point[0] * across + point[1] * down + ahead + point[2] * base
    if out[1, 5] < 0.02:
        out.fill(0.0)
        return _BEHIND_SIGMAS**2
    near, weight, lens = 1 / out[1, 5], 1 / sigmas[row], lens_of[view]
    x, y = out[1, 3] * near, out[1, 4] * near
    r2, k1, k2 = min(x * x + y * y, 4.0), lenses[lens, 1], lenses[lens, 2]
    gain, slope = 1 + r2 * (k1 + r2 * k2), 2 * k1 + 4 * k2 * r2
    zoom_x, zoom_y = math.exp(lenses[lens, 0]) * weight, math.exp(lenses[lens, 0] + lenses[lens, 3]) * weight
    by_x = (zoom_x * (gain + slope * x * x), zoom_y * slope * x * y)
    by_y = (zoom_x * slope * x * y, zoom_y * (gain + slope * y * y))
    for axis in range(2):
        for k in range(3):
            first = 3 + 3 * k
            out[axis, _POINT + k] = near * (
                by_x[axis] * (out[0, first] - x * out[0, first + 2])
                + by_y[axis] * (out[0, first + 1] - y * out[0, first + 2])
            )
    ideal, delay = (zoom_x * x, zoom_y * y), rays[row, 0] * lenses[lens, 4] + rays[row, 1] * lenses[lens, 5]
    for axis in range(2):
        out[axis, _RESIDUAL] = weight * (rays[row, axis] - delay * flows[row, axis]) - gain * ideal[axis]
        if whole:
            dx, dy, shift = by_x[axis], by_y[axis], point[2] * near
            out[axis, _POSE], out[axis, _POSE + 1] = -shift * dx, -shift * dy
            out[axis, _POSE + 2] = shift * (x * dx + y * dy)
            out[axis, _POSE + 3] = x * y * dx + (1 + y * y) * dy
            out[axis, _POSE + 4] = -(1 + x * x) * dx - x * y * dy
            out[axis, _POSE + 5] = y * dx - x * dy
            out[axis, _LENS], out[axis, _LENS + 3] = gain * ideal[axis], axis * gain * ideal[axis]
            out[axis, _LENS + 1], out[axis, _LENS + 2] = r2 * ideal[axis], r2 * r2 * ideal[axis]
            out[axis, _LENS + 4] = weight * rays[row, 0] * flows[row, axis]
            out[axis, _LENS + 5] = weight * rays[row, 1] * flows[row, axis]
    return float(out[0, _RESIDUAL] ** 2 + out[1, _RESIDUAL] ** 2)


@compiled
def _add_to_point(system: Floats, jacobian: Floats, weight: float) -> None:
    """Add an observation to a point's normal equations (3, 4), whose last column is the gradient."""
    for a in range(3):
        left_x, left_y = weight * jacobian[0, a], weight * jacobian[1, a]
        system[a, 3] += left_x * jacobian[0, _RESIDUAL] + left_y * jacobian[1, _RESIDUAL]
        for b in range(3):
            system[a, b] += left_x * jacobian[0, b] + left_y * jacobian[1, b]


@compiled
def _invert(system: Floats, inverse: Floats) -> None:
    """Invert a point's information by cofactors, with just enough damping to keep it regular."""
    for a in range(3):
        system[a, a] += 1e-12 * system[a, a] + 1e-6
    for a in range(3):
        for b in range(3):
            i, j, k, m = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
            inverse[b, a] = system[i, k] * system[j, m] - system[i, m] * system[j, k]
    scale = 1 / (system[0, 0] * inverse[0, 0] + system[0, 1] * inverse[1, 0] + system[0, 2] * inverse[2, 0])
    for a in range(3):
        for b in range(3):
            inverse[a, b] *= scale


@compiled
def propose_depths(cameras: Cameras, measured: Measured, hosts: Ints, points: Floats) -> None:
    """Give each point the inverse depth, of those that single observations suggest, that fits all best."""
    starts, jacobian, trial = measured[0], np.empty((2, 16)), np.empty(3)
    for track in range(len(hosts)):
        first, last, least = starts[track], starts[track + 1], np.inf
        trial[0], trial[1] = points[track, 0], points[track, 1]
        for row in range(last - 1, first - 1, -((last - first - 1) // _PROPOSALS + 1)):
            trial[2] = 0.0
            for _ in range(3):
                _reproject(cameras, measured, row, hosts[track], trial, jacobian, False)
                pull = jacobian[0, 2] * jacobian[0, _RESIDUAL] + jacobian[1, 2] * jacobian[1, _RESIDUAL]
                trial[2] = max(trial[2] + pull / (jacobian[0, 2] ** 2 + jacobian[1, 2] ** 2 + 1e-9), 0.0)
            cost = 0.0
            for other in range(first, last):
                cost += math.log1p(
                    _reproject(cameras, measured, other, hosts[track], trial, jacobian, False) / 16
                )
            if cost < least:
                least, points[track, 2] = cost, trial[2]


@compiled
def refine_points(
    cameras: Cameras, measured: Measured, hosts: Ints, points: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Move each point by Gauss-Newton. Returns the squared errors, and the sigmas of the inverse depths."""
    starts, squares, sigmas = measured[0], np.empty(len(measured[1])), np.empty(len(hosts))
    jacobian, system, inverse, point = np.empty((2, 16)), np.empty((3, 4)), np.empty((3, 3)), np.empty(3)
    for track in range(len(hosts)):
        for a in range(3):
            point[a] = points[track, a]
        for step in range(steps + 1):
            system.fill(0.0)
            for row in range(starts[track], starts[track + 1]):
                squares[row] = _reproject(cameras, measured, row, hosts[track], point, jacobian, False)
                _add_to_point(system, jacobian, 1 / (1 + squares[row] / CAUCHY_SIGMAS**2))
            _invert(system, inverse)
            sigmas[track] = math.sqrt(abs(inverse[2, 2]))
            if step == steps:
                break
            change = (
                inverse[2, 0] * system[0, 3] + inverse[2, 1] * system[1, 3] + inverse[2, 2] * system[2, 3]
            )
            excess, gained = min(point[2] + change, 0.0) / inverse[2, 2], 0.0  # No point is beyond infinity.
            system[2, 3] -= excess
            for a in range(3):
                change = (
                    inverse[a, 0] * system[0, 3] + inverse[a, 1] * system[1, 3] + inverse[a, 2] * system[2, 3]
                )
                point[a] += change
                gained += change * system[a, 3]
            point[2] = max(point[2], 0.0)
            if abs(gained) < 0.01:
                break
        for a in range(3):
            points[track, a] = point[a]
    return squares, sigmas


@compiled
def number_blocks(measured: Measured, view_blocks: Ints, lens_blocks: Ints, count: int) -> Ints:
    """For each pair of unknown 6-blocks that share a point, its place among the reduced system's blocks."""
    starts, views = measured[0], measured[1]
    slots, used = np.full((count, count), -1, np.int32), count
    for block in range(count):
        slots[block, block] = block
    for track in range(len(starts) - 1):
        for first in range(starts[track], starts[track + 1]):
            for second in range(starts[track], starts[track + 1]):
                for a in (view_blocks[views[first]], lens_blocks[views[first]]):
                    for b in (view_blocks[views[second]], lens_blocks[views[second]]):
                        if 0 <= a < b and slots[a, b] < 0:
                            slots[a, b], used = used, used + 1
    return slots


@compiled
def reduce_system(
    cameras: Cameras,
    measured: Measured,
    hosts: Ints,
    points: Floats,
    view_blocks: Ints,
    lens_blocks: Ints,
    slots: Ints,
    blocks: Floats,
    gradient: Floats,
) -> None:
    """Add up the normal equations of poses and lenses with the points eliminated: the upper `blocks` only.

    `view_blocks` and `lens_blocks` give each view's two unknowns, or -1. Lenses come after all poses.
    """
    starts, views = measured[0], measured[1]
    jacobian, system, inverse = np.empty((2, 16)), np.empty((3, 4)), np.empty((3, 3))
    room = len(gradient)
    owners, couplings, gains = np.empty(room, np.int64), np.empty((room, 3, 6)), np.empty((3, 6))
    places = np.full(len(gradient), -1)
    for track in range(len(hosts)):
        system.fill(0.0)
        count = 0
        for row in range(starts[track], starts[track + 1]):
            square = _reproject(cameras, measured, row, hosts[track], points[track], jacobian, True)
            weight = 1 / (1 + square / CAUCHY_SIGMAS**2)
            _add_to_point(system, jacobian, weight)
            pose, lens = view_blocks[views[row]], lens_blocks[views[row]]
            if pose >= 0 and lens >= 0:
                _add_product(blocks, slots[pose, lens], jacobian, _POSE, _LENS, weight)
            for block, column in ((pose, _POSE), (lens, _LENS)):
                if block < 0:
                    continue
                if places[block] < 0:
                    places[block], owners[count] = count, block
                    couplings[count].fill(0.0)
                    count += 1
                _add_product(blocks, block, jacobian, column, column, weight)
                for k in range(6):
                    left_x, left_y = weight * jacobian[0, column + k], weight * jacobian[1, column + k]
                    gradient[block, k] += left_x * jacobian[0, _RESIDUAL] + left_y * jacobian[1, _RESIDUAL]
                    for a in range(3):
                        couplings[places[block], a, k] += left_x * jacobian[0, a] + left_y * jacobian[1, a]
        if points[track, 2] <= 0 and system[2, 3] < 0:  # It is held at infinity.
            system[2, 2] = 1e9 * system[2, 2] + 1e9
        _invert(system, inverse)
        for i in range(count):
            places[owners[i]] = -1
            for k in range(6):
                for a in range(3):
                    gains[a, k] = (
                        inverse[a, 0] * couplings[i, 0, k]
                        + inverse[a, 1] * couplings[i, 1, k]
                        + inverse[a, 2] * couplings[i, 2, k]
                    )
                    gradient[owners[i], k] -= gains[a, k] * system[a, 3]
            for j in range(count):
                if owners[i] <= owners[j]:
                    slot = slots[owners[i], owners[j]]
                    for k in range(6):
                        u, v, w = gains[0, k], gains[1, k], gains[2, k]
                        for m in range(6):
                            blocks[slot, k, m] -= (
                                u * couplings[j, 0, m] + v * couplings[j, 1, m] + w * couplings[j, 2, m]
                            )


@compiled
def _add_product(blocks: Floats, slot: int, jacobian: Floats, left: int, right: int, weight: float) -> None:
    for k in range(6):
        left_x, left_y = weight * jacobian[0, left + k], weight * jacobian[1, left + k]
        for m in range(6):
            blocks[slot, k, m] += left_x * jacobian[0, right + m] + left_y * jacobian[1, right + m]
