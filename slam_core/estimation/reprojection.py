"""The compiled loops of triangulation and bundle adjustment: reprojection, and the Schur complement.

A point is a ray (a, b) of its host view and an inverse depth p. In a view v it lies along
    R_v^T (R_host (a, b, 1) + p (c_host - c_v)),
which stays sound for points at infinity. lenses.py has the rest of the projection.

The loops share one file because Numba's cache notices changes only in a function's own file.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.estimation.losses import CAUCHY_SIGMAS, HUBER_SIGMAS
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotate, unrotate
from slam_core.runtime.jit import compiled

_BEHIND_SIGMAS = 100.0  # The error given to an observation of a point behind the view.
_MIN_AHEAD = 0.02  # A point's depth in a view, over that in its host. Less counts as behind.
_PROPOSALS = 5  # Observations of a track that each propose a depth.
_PROPOSAL_SIGMAS = 4.0  # The width of the Cauchy loss that proposals are compared by.
_CONVERGED = 3e-3  # A point is left once a step gains less than this share of its weighted squared errors.
_POINT, _POSE, _LENS, _RESIDUAL = 0, 3, 9, 15
"""Where each derivative starts in a row of the Jacobian."""


class Views(NamedTuple):
    """Posed views, and the corrections to their lenses."""

    rotations: Floats
    centres: Floats
    lenses: Floats
    """One row per physical camera, as lenses.py describes."""
    lens_of: Ints

    @staticmethod
    def of(rotations: Floats, centres: Floats) -> Views:
        """Views whose rays need no correction."""
        return Views(
            _doubles(rotations), _doubles(centres), np.zeros((1, 6)), np.zeros(len(centres), np.int64)
        )

    def positions(self, hosts: Ints, points: Floats) -> Floats:
        """Points in the frame of the poses, from their rays and inverse depths in their hosts."""
        directions = rotate(self.rotations[hosts], lift(points[:, :2]))
        return np.asarray(self.centres[hosts] + directions / np.maximum(points[:, 2:], 1e-12))

    def hosted(self, hosts: Ints, positions: Floats) -> Floats:
        """The inverse of `positions`."""
        in_hosts = unrotate(self.rotations[hosts], positions - self.centres[hosts])
        return np.asarray(lift(in_hosts[:, :2]) / np.maximum(in_hosts[:, 2:], 1e-9))


class Tracks(NamedTuple):
    """Observations, grouped by the point that they see."""

    starts: Ints
    """Each track's first row, and lastly the number of rows."""
    hosts: Ints
    priors: Floats
    prior_sigmas: Floats
    """For each track: the view that its point is given in, and a prior on its inverse depth there."""
    views: Ints
    rays: Floats
    flows: Floats
    sigmas: Floats
    """For each row: its view, its ray, how fast that moves, and its sigma. An infinite sigma ignores it."""

    @staticmethod
    def of(owners: Ints, views: Ints, rays: Floats, sigmas: Floats, flows: Floats | None = None) -> Tracks:
        """From rows sorted by their `owners`. Each track is hosted by its middle view, and has no prior."""
        starts = np.append(np.flatnonzero(np.diff(owners, prepend=-1)), len(owners))
        views = np.ascontiguousarray(views, np.int64)
        hosts = views[(starts[:-1] + starts[1:]) // 2]
        flows = np.zeros((len(rays), 2)) if flows is None else _doubles(flows)
        priors, prior_sigmas = np.zeros(len(hosts)), np.full(len(hosts), np.inf)
        return Tracks(starts, hosts, priors, prior_sigmas, views, _doubles(rays), flows, _doubles(sigmas))


def _doubles(values: Floats) -> Floats:
    """Contiguous doubles, so that the loops are compiled only once."""
    return np.ascontiguousarray(values, float)


@compiled
def _into_view(rotations: Floats, view: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        rotations[view, 0, 0] * x + rotations[view, 1, 0] * y + rotations[view, 2, 0] * z,
        rotations[view, 0, 1] * x + rotations[view, 1, 1] * y + rotations[view, 2, 1] * z,
        rotations[view, 0, 2] * x + rotations[view, 1, 2] * y + rotations[view, 2, 2] * z,
    )


@compiled
def _reproject(
    views: Views, tracks: Tracks, row: int, host: int, point: Floats, out: Floats, whole: bool
) -> float:
    """Fill `out` (2, 16) with one observation's whitened Jacobian and residual, and return its squared error.

    Only if `whole` are the derivatives by pose and lens filled in.
    """
    turns, centres, lenses, lens_of = views
    rays, flows, view = tracks.rays, tracks.flows, tracks.views[row]
    by_a = _into_view(turns, view, turns[host, 0, 0], turns[host, 1, 0], turns[host, 2, 0])
    by_b = _into_view(turns, view, turns[host, 0, 1], turns[host, 1, 1], turns[host, 2, 1])
    ahead = _into_view(turns, view, turns[host, 0, 2], turns[host, 1, 2], turns[host, 2, 2])
    by_p = _into_view(
        turns,
        view,
        centres[host, 0] - centres[view, 0],
        centres[host, 1] - centres[view, 1],
        centres[host, 2] - centres[view, 2],
    )
    a, b, p = point[0], point[1], point[2]
    z = a * by_a[2] + b * by_b[2] + ahead[2] + p * by_p[2]
    if z < _MIN_AHEAD:
        for column in range(16):
            out[0, column] = out[1, column] = 0.0
        return _BEHIND_SIGMAS**2
    near = 1 / z
    x = (a * by_a[0] + b * by_b[0] + ahead[0] + p * by_p[0]) * near
    y = (a * by_a[1] + b * by_b[1] + ahead[1] + p * by_p[1]) * near

    lens = lens_of[view]
    weight = 1 / tracks.sigmas[row]
    r2 = min(x * x + y * y, 4.0)
    k1, k2 = lenses[lens, 1], lenses[lens, 2]
    gain, slope = 1 + r2 * (k1 + r2 * k2), 2 * k1 + 4 * k2 * r2
    zoom_x, zoom_y = math.exp(lenses[lens, 0]) * weight, math.exp(lenses[lens, 0] + lenses[lens, 3]) * weight
    by_x = (zoom_x * (gain + slope * x * x), zoom_y * slope * x * y)
    by_y = (zoom_x * slope * x * y, zoom_y * (gain + slope * y * y))
    ideal = (zoom_x * x, zoom_y * y)
    delay = rays[row, 0] * lenses[lens, 4] + rays[row, 1] * lenses[lens, 5]
    for axis in range(2):
        dx, dy = by_x[axis], by_y[axis]
        dz = -(x * dx + y * dy)
        out[axis, _POINT] = near * (dx * by_a[0] + dy * by_a[1] + dz * by_a[2])
        out[axis, _POINT + 1] = near * (dx * by_b[0] + dy * by_b[1] + dz * by_b[2])
        out[axis, _POINT + 2] = near * (dx * by_p[0] + dy * by_p[1] + dz * by_p[2])
        out[axis, _RESIDUAL] = weight * (rays[row, axis] - delay * flows[row, axis]) - gain * ideal[axis]
        if whole:
            out[axis, _POSE] = -p * near * dx
            out[axis, _POSE + 1] = -p * near * dy
            out[axis, _POSE + 2] = -p * near * dz
            out[axis, _POSE + 3] = dy - y * dz
            out[axis, _POSE + 4] = x * dz - dx
            out[axis, _POSE + 5] = y * dx - x * dy
            out[axis, _LENS] = gain * ideal[axis]
            out[axis, _LENS + 1] = r2 * ideal[axis]
            out[axis, _LENS + 2] = r2 * r2 * ideal[axis]
            out[axis, _LENS + 3] = axis * gain * ideal[axis]
            out[axis, _LENS + 4] = weight * rays[row, 0] * flows[row, axis]
            out[axis, _LENS + 5] = weight * rays[row, 1] * flows[row, axis]
    return float(out[0, _RESIDUAL] ** 2 + out[1, _RESIDUAL] ** 2)


@compiled
def _depth_prior(tracks: Tracks, track: int, point: Floats, out: Floats) -> None:
    """Fill `out` as `_reproject` does, for the prior on a point's inverse depth in its host."""
    weight, p = 1 / tracks.prior_sigmas[track], point[2]
    out.fill(0.0)
    out[0, _POINT + 2] = weight
    out[0, _POSE + 2] = weight * p * p
    out[0, _POSE + 3] = weight * p * point[1]
    out[0, _POSE + 4] = -weight * p * point[0]
    out[0, _RESIDUAL] = weight * (tracks.priors[track] - p)


@compiled
def _robust_weight(square: float, huber: bool) -> float:
    if huber:
        return HUBER_SIGMAS / max(math.sqrt(square), HUBER_SIGMAS)
    return 1 / (1 + square / CAUCHY_SIGMAS**2)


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
def propose_points(views: Views, tracks: Tracks) -> Floats:
    """A first estimate of each point, from pairs of its observations. It also sets the tracks' `hosts`.

    The middle observation gives the ray, and a few others each propose a depth along it. The one that
    fits the whole track best wins. If most of the track contradicts it, the first and the last
    observation are tried for the ray.
    """
    points = np.zeros((len(tracks.hosts), 3))
    jacobian, trial = np.empty((2, 16)), np.empty(3)
    for track in range(len(points)):
        first, end = tracks.starts[track], tracks.starts[track + 1]
        least, agreeing = np.inf, 0
        for host_row in ((first + end) // 2, first, end - 1):
            host = tracks.views[host_row]
            trial[0], trial[1], trial[2] = tracks.rays[host_row, 0], tracks.rays[host_row, 1], 0.0
            for _ in range(2):  # Undo the lens.
                _reproject(views, tracks, host_row, host, trial, jacobian, False)
                for axis in range(2):
                    trial[axis] += jacobian[axis, _RESIDUAL] / (jacobian[axis, axis] + 1e-30)
            for row in range(end - 1, first - 1, -((end - first - 1) // _PROPOSALS + 1)):
                trial[2] = 0.0
                for _ in range(3 * (row != host_row)):
                    _reproject(views, tracks, row, host, trial, jacobian, False)
                    pull = jacobian[0, 2] * jacobian[0, _RESIDUAL] + jacobian[1, 2] * jacobian[1, _RESIDUAL]
                    trial[2] = max(trial[2] + pull / (jacobian[0, 2] ** 2 + jacobian[1, 2] ** 2 + 1e-9), 0.0)
                cost, fitting = 0.0, 0
                for other in range(first, end):
                    square = (
                        _reproject(views, tracks, other, host, trial, jacobian, False) / _PROPOSAL_SIGMAS**2
                    )
                    cost += math.log1p(square)
                    fitting += square < 4
                if cost < least:
                    least, agreeing = cost, fitting
                    tracks.hosts[track] = host
                    points[track, 0], points[track, 1], points[track, 2] = trial[0], trial[1], trial[2]
            if end - first <= 2 or 2 * agreeing > end - first:
                break
    return points


@compiled
def refine_points(
    views: Views, tracks: Tracks, points: Floats, steps: int, huber: bool
) -> tuple[Floats, Floats, Floats]:
    """Move each point in place by at most so many Gauss-Newton steps, under a Cauchy or a Huber loss.

    Returns each observation's squared error in sigmas, each point's information (3, 3), and the sigma
    of its inverse depth.
    """
    squares = np.empty(len(tracks.views))
    informations, sigmas = np.empty((len(points), 3, 3)), np.empty(len(points))
    jacobian, system, inverse, point = np.empty((2, 16)), np.empty((3, 4)), np.empty((3, 3)), np.empty(3)
    for track in range(len(points)):
        for a in range(3):
            point[a] = points[track, a]
        for step in range(steps + 1):
            total = 0.0
            system.fill(0.0)
            system[2, 2] = 1 / tracks.prior_sigmas[track] ** 2
            system[2, 3] = system[2, 2] * (tracks.priors[track] - point[2])
            for row in range(tracks.starts[track], tracks.starts[track + 1]):
                square = squares[row] = _reproject(
                    views, tracks, row, tracks.hosts[track], point, jacobian, False
                )
                weight = _robust_weight(square, huber)
                total += weight * square
                _add_to_point(system, jacobian, weight)
            _invert(system, inverse)
            if step == steps or _step_point(system, inverse, point) <= _CONVERGED * total:
                break
        sigmas[track] = math.sqrt(abs(inverse[2, 2]))
        for a in range(3):
            points[track, a] = point[a]
            for b in range(3):
                informations[track, a, b] = system[a, b]
    return squares, informations, sigmas


@compiled
def _step_point(system: Floats, inverse: Floats, point: Floats) -> float:
    """Take a point's Gauss-Newton step, but not beyond infinity. Returns the gain in squared error."""
    change = inverse[2, 0] * system[0, 3] + inverse[2, 1] * system[1, 3] + inverse[2, 2] * system[2, 3]
    system[2, 3] -= min(point[2] + change, 0.0) / inverse[2, 2]
    gained = 0.0
    for a in range(3):
        change = inverse[a, 0] * system[0, 3] + inverse[a, 1] * system[1, 3] + inverse[a, 2] * system[2, 3]
        point[a] += change
        gained += change * system[a, 3]
    point[2] = max(point[2], 0.0)
    return abs(gained)


@compiled
def number_blocks(tracks: Tracks, view_blocks: Ints, lens_blocks: Ints, count: int) -> Ints:
    """For each pair of unknown 6-blocks that share a point, its place among the reduced system's blocks."""
    starts, views = tracks.starts, tracks.views
    slots = np.full((count, count), -1, np.int32)
    for block in range(count):
        slots[block, block] = block
    used = count
    for track in range(len(starts) - 1):
        for first in range(starts[track], starts[track + 1]):
            for second in range(starts[track], starts[track + 1]):
                for a in (view_blocks[views[first]], lens_blocks[views[first]]):
                    for b in (view_blocks[views[second]], lens_blocks[views[second]]):
                        if 0 <= a < b and slots[a, b] < 0:
                            slots[a, b] = used
                            used += 1
    return slots


@compiled
def reduce_system(
    views: Views,
    tracks: Tracks,
    points: Floats,
    huber: bool,
    view_blocks: Ints,
    lens_blocks: Ints,
    slots: Ints,
    blocks: Floats,
    gradient: Floats,
) -> None:
    """Add up the normal equations of poses and lenses with the points eliminated: the upper `blocks` only.

    `view_blocks` and `lens_blocks` give each view's two unknowns, or -1. Lenses come after all poses.
    A track with a depth prior must be observed by its host.
    """
    jacobian, system, inverse = np.empty((2, 16)), np.empty((3, 4)), np.empty((3, 3))
    room = len(gradient)
    owners, couplings, gains = np.empty(room, np.int64), np.empty((room, 3, 6)), np.empty((3, 6))
    places = np.full(room, -1)
    for track in range(len(points)):
        system.fill(0.0)
        count = 0
        end = tracks.starts[track + 1]
        for row in range(tracks.starts[track], end + (tracks.prior_sigmas[track] < np.inf)):
            if row < end:
                square = _reproject(views, tracks, row, tracks.hosts[track], points[track], jacobian, True)
                view = tracks.views[row]
                weight = _robust_weight(square, huber)
            else:
                _depth_prior(tracks, track, points[track], jacobian)
                view = tracks.hosts[track]
                weight = 1.0
            _add_to_point(system, jacobian, weight)
            pose, lens = view_blocks[view], lens_blocks[view]
            if pose >= 0 and lens >= 0:
                _add_product(blocks, slots[pose, lens], jacobian, _POSE, _LENS, weight)
            for block, column in ((pose, _POSE), (lens, _LENS)):
                if block < 0:
                    continue
                if places[block] < 0:
                    places[block] = count
                    owners[count] = block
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
