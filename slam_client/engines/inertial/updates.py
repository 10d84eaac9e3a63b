"""The filter's three measurements: feature tracks, matches to the map, and standing still.

A point f in the local frame is at R^T (f - p) in a camera. Under the camera's invariant error
(a, b), that changes by R^T ([f] a - b + df).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from slam_client.engines.inertial.filter import SPEED, WORLD, Filter
from slam_core.arrays import Floats, Ints
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.reprojection import Tracks, Views, propose_points, refine_points
from slam_core.geometry.rays import ray_jacobians, rays_to
from slam_core.geometry.transforms import skew, stack, unrotate

_GATE = 0.01  # The share of good measurements that the Mahalanobis test throws away.
_NEAREST_M, _FARTHEST_M = 0.05, 200.0
_STILL_SIGMA = 0.01  # Metres a second.
_TRIANGULATION_STEPS = 4


@dataclass(frozen=True, eq=False)
class TrackTable:
    """Finished tracks (n) as some clones (m) saw them."""

    clones: Sequence[int]
    rays: Floats
    weights: Floats
    """(n, m): one over the ray's standard deviation, and 0 where the clone did not see it."""


def update_with_tracks(state: Filter, tracks: TrackTable) -> int:
    """The MSCKF update with finished tracks. Returns how many passed the gate.

    The points are not in the state. Each track's residuals are projected onto the left null
    space of its point's Jacobian, which leaves constraints between the clones alone.
    """
    rotations, centres = stack([state.clones[number] for number in tracks.clones])
    points, in_cameras = _triangulate(tracks, rotations, centres)
    good = np.where(tracks.weights > 0, in_cameras[..., 2] > _NEAREST_M, True).all(axis=1)
    if not good.any():
        return 0
    points = points[good]
    in_cameras = in_cameras[good]
    weights = tracks.weights[good]
    count, width = tracks.weights[good].shape
    by_point = _by_point(in_cameras, rotations) * weights[..., None, None]
    rows = np.zeros((count, width, 2, 6 * width + 1))
    for clone in range(width):
        rows[:, clone, :, 6 * clone : 6 * clone + 6] = _by_camera(by_point[:, clone], points)
    rows[..., -1] = (tracks.rays[good] - rays_to(in_cameras)) * weights[..., None]
    null_spaces = np.linalg.qr(by_point.reshape(count, -1, 3), mode="complete")[0][:, :, 3:]
    rows = null_spaces.transpose(0, 2, 1) @ rows.reshape(count, 2 * width, -1)
    columns = np.concatenate([state.column(number) + np.arange(6) for number in tracks.clones])
    return _gated_update(state, rows, columns, 2 * (weights > 0).sum(axis=1) - 3, 1)


def update_with_anchors(state: Filter, clone: int, anchors: Correspondences, least: int) -> int:
    """Update with a clone's matches to the map. Returns how many passed the gate, or 0 if under `least`.

    A map point is at f = Exp(c) f^ + d under the error (c, d) of `local_from_world`, so its
    Jacobian is the negative of the camera's.
    """
    assert state.local_from_world is not None
    pose = state.clones[clone]
    points = state.local_from_world.apply(anchors.points)
    in_camera = pose.inverse().apply(points)
    by_camera = _by_camera(_by_point(in_camera, pose.rotation), points)
    residuals = anchors.rays - rays_to(in_camera)
    rows = (
        np.concatenate([by_camera, -by_camera, residuals[..., None]], axis=2) / anchors.sigmas[:, None, None]
    )
    columns = np.concatenate([state.column(clone) + np.arange(6), np.arange(WORLD.start, WORLD.stop)])
    rows = rows[in_camera[:, 2] > _NEAREST_M]
    return _gated_update(state, rows, columns, np.full(len(rows), 2), least)


def update_standing_still(state: Filter) -> bool:
    """A zero-velocity update. Without it, a still camera sees no parallax and the position drifts."""
    rows = np.column_stack([np.eye(3), -state.motion.velocity])[None] / _STILL_SIGMA
    return _gated_update(state, rows, np.arange(SPEED.start, SPEED.stop), np.array([3]), 1) > 0


def _gated_update(state: Filter, rows: Floats, columns: Ints, freedoms: Ints, least: int) -> int:
    """Update with the measurements that pass a chi-squared test, if at least `least` do.

    `rows` are each measurement's whitened Jacobian, with its residual as the last column.
    """
    jacobians, residuals = rows[..., :-1], rows[..., -1:]
    spreads = jacobians @ state.covariance[np.ix_(columns, columns)] @ jacobians.transpose(0, 2, 1) + np.eye(
        rows.shape[1]
    )
    passed = (residuals * np.linalg.solve(spreads, residuals)).sum(axis=(1, 2)) < chdtri(freedoms, _GATE)
    if passed.sum() < least:
        return 0
    stacked = rows[passed].reshape(-1, rows.shape[2])
    state.update(stacked[:, :-1], stacked[:, -1], columns)
    return int(passed.sum())


def _by_point(in_cameras: Floats, rotations: Floats) -> Floats:
    jacobians = ray_jacobians(in_cameras.reshape(-1, 3)).reshape(*in_cameras.shape[:-1], 2, 3)
    return np.asarray(jacobians @ np.swapaxes(rotations, -1, -2))


def _by_camera(by_point: Floats, points: Floats) -> Floats:
    return np.concatenate([by_point @ skew(points), -by_point], axis=2)


def _triangulate(tracks: TrackTable, rotations: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Triangulate the tracks. Returns the points, and the same in every camera.

    A point too far away to show parallax is put at 200 m, where it still constrains the orientation.
    """
    owners, clones = np.nonzero(tracks.weights)
    views = Views.of(rotations, centres)
    seen = Tracks.of(owners, clones, tracks.rays[owners, clones], 1 / tracks.weights[owners, clones])
    estimates = propose_points(views, seen)
    refine_points(views, seen, estimates, _TRIANGULATION_STEPS, True)
    estimates[:, 2] = np.clip(estimates[:, 2], 1 / _FARTHEST_M, 1 / _NEAREST_M)
    points = views.positions(seen.hosts, estimates)
    return points, unrotate(rotations, points[:, None] - centres)
