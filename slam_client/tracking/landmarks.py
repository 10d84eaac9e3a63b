"""The tracker's copy of the map round the camera, laid out for use on every frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_client.exchange import KeyframePoses, Points
from slam_client.tracking.corners import MARGIN_PX
from slam_client.tracking.patches import Patches
from slam_client.tracking.pose_solver import Lines
from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid

_SIGMA_INFLATION = 2.0  # The mapper's figure takes the keyframe poses as exact.
_SEARCH_PX = 4.0
_MIN_VIEW_COSINE = np.cos(np.radians(40))
_MAX_ZOOM = 2.5


@dataclass(frozen=True, eq=False)
class Sought:
    """Landmarks that should be in view."""

    rows: Ints
    pixels: Floats


class Landmarks:
    def __init__(
        self,
        points: Points,
        keyframes: KeyframePoses,
        slots: Ints,
        camera: Camera,
        earlier: Landmarks | None = None,
    ) -> None:
        """`slots` holds each keyframe's pyramid. Failed searches are remembered from `earlier`."""
        self.points, self.mapped, self._camera = points, points.mapped, camera
        self.lines = Lines(*keyframes.lines(points), points.inverse_depths, _SIGMA_INFLATION * points.sigmas)
        hosts = keyframes.rows(points.hosts)
        self._slots, self._host_rotations = slots[hosts], keyframes.rotations[hosts]
        self._misses, self._retry_at = np.zeros((2, len(points)), np.int64)
        if earlier:
            rows, known = find_sorted(earlier.points.ids, points.ids)
            self._misses[known], self._retry_at[known] = (
                earlier._misses[rows[known]],
                earlier._retry_at[rows[known]],
            )

    def rays(self, rows: Ints, inverse_depths: Floats, pose: Rigid) -> Floats:
        return rays_to(self.scaled_positions(rows, inverse_depths, pose))

    def flows(self, rows: Ints, inverse_depths: Floats, before: Rigid, after: Rigid) -> Floats:
        """How far the rays move between two poses. Zero for a point that is behind either."""
        flows = self.rays(rows, inverse_depths, after) - self.rays(rows, inverse_depths, before)
        return np.where(np.abs(flows) < 10, flows, 0)

    def scaled_positions(self, rows: Ints, inverse_depths: Floats, pose: Rigid) -> Floats:
        """In the camera, times the inverse depth, which keeps distant points finite."""
        shifts = inverse_depths[:, None] * (self.lines.origins[rows] - pose.translation)
        return np.asarray((self.lines.directions[rows] + shifts) @ pose.rotation)

    def patches(self, rows: Ints, inverse_depths: Floats, pose: Rigid) -> Patches:
        """Each patch as the camera should see it."""
        centres, rays = self.scaled_positions(rows, inverse_depths, pose), self.points.rays[rows]
        step = 1 / self._camera.focal_px
        shifts = inverse_depths[:, None] * (self.lines.origins[rows] - pose.translation)
        axes = (
            self._host_rotations[rows][:, :, :2].transpose(2, 0, 1)
            + self.points.slopes[rows].T[..., None] * shifts
        )
        axes = axes @ pose.rotation * step
        in_camera = self._offsets(rays_to(np.vstack([centres, *(centres + axes)])))
        in_host = self._offsets(np.vstack([rays, rays + (step, 0), rays + (0, step)]))
        (a, b), (c, d) = in_camera.transpose(1, 2, 0)
        inverses = np.array([[d, -b], [-c, a]]) / np.maximum(a * d - b * c, 1e-6)
        return Patches(self._slots[rows], self.points.pixels[rows], in_host @ inverses.transpose(2, 0, 1))

    def in_view(self, pose: Rigid, frame_number: int, tracked: Ints) -> Sought:
        """Untracked landmarks that should look as they did, and whose place is known closely."""
        due = self._retry_at <= frame_number
        due[tracked] = False
        rows = np.flatnonzero(due)
        positions = self.scaled_positions(rows, self.lines.inverse_depths[rows], pose)
        pixels = self._camera.pixels(rays_to(positions))
        inside = self._camera.contains(pixels, 2 * MARGIN_PX)
        rows, pixels = rows[inside], pixels[inside]
        findable = self._findable(rows, positions[inside], pose)
        return Sought(rows[findable], pixels[findable])

    def note_misses(self, rows: Ints, frame_number: int) -> None:
        """Each miss doubles the wait before the next search."""
        self._misses[rows] += 1
        self._retry_at[rows] = frame_number + 2 ** np.minimum(self._misses[rows], 7)

    def _findable(self, rows: Ints, positions: Floats, pose: Rigid) -> Mask:
        then, distances = self.lines.directions[rows] @ pose.rotation, np.linalg.norm(positions, axis=1)
        lengths = np.linalg.norm(then, axis=1)
        alike = (then * positions).sum(axis=1) > _MIN_VIEW_COSINE * lengths * distances
        alike &= np.abs(np.log(distances / lengths)) < np.log(_MAX_ZOOM)
        baselines = np.linalg.norm(self.lines.origins[rows] - pose.translation, axis=1)
        return np.asarray(alike & (baselines * self.points.sigmas[rows] * self._camera.focal_px < _SEARCH_PX))

    def _offsets(self, rays: Floats) -> Floats:
        """From three stacked sets of rays, the pixel offsets of the last two as columns (n, 2, 2)."""
        pixels = self._camera.pixels(rays).reshape(3, -1, 2)
        return np.asarray((pixels[1:] - pixels[0]).transpose(1, 2, 0))
