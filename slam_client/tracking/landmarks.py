"""The map points near the camera, laid out for projecting and warping them on every frame."""

from __future__ import annotations

import math

import numpy as np

from slam_client.sparse_map import KeyframePoses, Points
from slam_client.tracking.corners import MARGIN_PX
from slam_client.tracking.patches import Patches
from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.estimation.pose_solver import Lines, into_camera
from slam_core.geometry.camera import Camera
from slam_core.geometry.lens import pixel_of
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.jit import compiled

_SIGMA_INFLATION = 2.0  # The mapper's depth sigmas take the keyframe poses as exact, and are too small.
# Limits of the patch matcher. A landmark is sought only if
_SEARCH_PX = 4.0  # its depth's sigma moves it by less than this,
_MAX_VIEW_CHANGE_DEG = 40.0  # it is seen within this angle of its host's view,
_MAX_ZOOM = 2.5  # and its distance is within this factor of that from its host.
_MIN_FORWARD = 0.05  # A point whose depth is a smaller share of that in its host counts as behind the camera.
_MAX_BACKOFF_DOUBLINGS = 7


class Landmarks:
    def __init__(
        self,
        points: Points,
        keyframes: KeyframePoses,
        slots: Ints,
        camera: Camera,
        earlier: Landmarks | None = None,
    ) -> None:
        """`slots` gives each keyframe's pyramid slot. Failed searches are remembered from `earlier`."""
        self.points = points
        self.mapped = points.mapped
        self._camera = camera
        self.lines = Lines(*keyframes.lines(points), points.inverse_depths, _SIGMA_INFLATION * points.sigmas)
        self._hosts = keyframes.rows(points.hosts)
        self._rotations = keyframes.rotations
        self._slots = slots
        self._misses = np.zeros(len(points), np.int64)
        self._retry_at = np.zeros(len(points), np.int64)
        if earlier:
            rows, known = find_sorted(earlier.points.ids, points.ids)
            self._misses[known] = earlier._misses[rows[known]]
            self._retry_at[known] = earlier._retry_at[rows[known]]

    def scaled_positions(self, rows: Ints, inverse_depths: Floats, pose: Rigid) -> Floats:
        """The points in the camera, times the inverse depth, which keeps distant points finite."""
        return _scaled_positions(self.lines.origins, self.lines.directions, rows, inverse_depths, pose.matrix)

    def flows(self, rows: Ints, inverse_depths: Floats, before: Rigid, after: Rigid) -> Floats:
        """How far the rays move between two poses. Zero for a point that is behind either."""
        return _flows(
            self.lines.origins, self.lines.directions, rows, inverse_depths, before.matrix, after.matrix
        )

    def patches(self, rows: Ints, inverse_depths: Floats, pose: Rigid) -> Patches:
        """The hosts' patches with their affine warps to this pose, assuming that each faces its host."""
        hosts = self._hosts[rows]
        positions = self.scaled_positions(rows, inverse_depths, pose)
        warps = _warps(
            self._camera.lens_array, positions, self.points.rays, rows, self._rotations, hosts, pose.matrix
        )
        return Patches(self._slots[hosts], self.points.pixels.take(rows, axis=0), warps)

    def in_view(self, pose: Rigid, frame_number: int, tracked: Ints) -> tuple[Ints, Floats]:
        """Rows and predicted pixels of the untracked landmarks that are due and within the limits above."""
        due = self._retry_at <= frame_number
        due[tracked] = False
        rows = np.flatnonzero(due)
        positions = self.scaled_positions(rows, self.lines.inverse_depths[rows], pose)
        pixels = self._camera.pixels(rays_to(positions))
        inside = self._camera.contains(pixels, 2 * MARGIN_PX)
        rows = rows[inside]
        lines = self.lines[rows]
        baselines = lines.origins - pose.translation
        now = lines.directions + lines.inverse_depths[:, None] * baselines
        usable = are_similar_views(lines.directions, now, _MAX_VIEW_CHANGE_DEG, _MAX_ZOOM)
        usable &= _lengths(baselines) * self.points.sigmas[rows] * self._camera.fx < _SEARCH_PX
        return rows[usable], pixels[inside][usable]

    def note_misses(self, rows: Ints, frame_number: int) -> None:
        """Record failed searches. Each doubles the wait before the next search."""
        self._misses[rows] += 1
        self._retry_at[rows] = frame_number + 2 ** np.minimum(self._misses[rows], _MAX_BACKOFF_DOUBLINGS)


def are_similar_views(then: Floats, now: Floats, max_angle_deg: float, max_zoom: float) -> Mask:
    """Which points are seen from about the same direction and distance, given the vectors to them."""
    zooms = _lengths(then) / _lengths(now)
    cosines = np.einsum("ij,ij->i", then, now) / (_lengths(then) * _lengths(now))
    facing = cosines > math.cos(math.radians(max_angle_deg))
    return np.asarray(facing & (np.maximum(zooms, 1 / zooms) < max_zoom))


def _lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))  # Far quicker than `norm`.


@compiled
def _scaled_positions(
    origins: Floats, directions: Floats, rows: Ints, inverse_depths: Floats, pose: Floats
) -> Floats:
    positions = np.empty((len(rows), 3))
    for i, row in enumerate(rows):
        p = inverse_depths[i]
        x = directions[row, 0] + p * (origins[row, 0] - pose[0, 3])
        y = directions[row, 1] + p * (origins[row, 1] - pose[1, 3])
        z = directions[row, 2] + p * (origins[row, 2] - pose[2, 3])
        positions[i, 0], positions[i, 1], positions[i, 2] = into_camera(pose, x, y, z)
    return positions


@compiled
def _flows(
    origins: Floats, directions: Floats, rows: Ints, inverse_depths: Floats, before: Floats, after: Floats
) -> Floats:
    start = _scaled_positions(origins, directions, rows, inverse_depths, before)
    end = _scaled_positions(origins, directions, rows, inverse_depths, after)
    flows = np.zeros((len(rows), 2))
    for i in range(len(rows)):
        if min(start[i, 2], end[i, 2]) > _MIN_FORWARD:
            for axis in range(2):
                flows[i, axis] = end[i, axis] / end[i, 2] - start[i, axis] / start[i, 2]
    return flows


@compiled
def _warps(
    lens: Floats, positions: Floats, rays: Floats, rows: Ints, rotations: Floats, hosts: Ints, pose: Floats
) -> Floats:
    """Affine warps of the patches, from small steps along the host's axes projected into both images."""
    warps = np.zeros((len(rows), 2, 2))
    step = 1 / lens[0]  # One pixel, as a ray.
    here, there = np.empty((2, 2)), np.empty((2, 2))
    for i, row in enumerate(rows):
        x, y, z = positions[i, 0], positions[i, 1], max(positions[i, 2], _MIN_FORWARD)
        host = hosts[i]
        u, v = pixel_of(lens, x / z, y / z)
        host_u, host_v = pixel_of(lens, rays[row, 0], rays[row, 1])
        for axis in range(2):
            dx, dy, dz = into_camera(
                pose, rotations[host, 0, axis], rotations[host, 1, axis], rotations[host, 2, axis]
            )
            to_u, to_v = pixel_of(lens, (x + step * dx) / (z + step * dz), (y + step * dy) / (z + step * dz))
            here[0, axis], here[1, axis] = to_u - u, to_v - v
            to_u, to_v = pixel_of(lens, rays[row, 0] + step * (1 - axis), rays[row, 1] + step * axis)
            there[0, axis], there[1, axis] = to_u - host_u, to_v - host_v
        determinant = max(here[0, 0] * here[1, 1] - here[0, 1] * here[1, 0], 1e-6)
        for axis in range(2):  # `there` times the inverse of `here`.
            warps[i, axis, 0] = (there[axis, 0] * here[1, 1] - there[axis, 1] * here[1, 0]) / determinant
            warps[i, axis, 1] = (there[axis, 1] * here[0, 0] - there[axis, 0] * here[0, 1]) / determinant
    return warps
