"""The mapper's map: keyframes, points and observations.

Each loss of tracking starts a local map with a frame of its own, and one `LocalMap` holds them all.
The keyframes of one local map are called siblings. An anchor is a keyframe's observation of a point of
the server's map.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_client.mapping.points import MapPoints
from slam_client.mapping.retired import RetiredKeyframes
from slam_client.optics import Optics
from slam_client.sparse_map import KeyframePoses, LocalMapState, Measurements, Points
from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity

_RETIRED_POINTS = 60  # Of a retired keyframe. More recognize its place more surely, and cost memory.
_LENS_CORRECTION_SHARE = 0.7  # Of the lens's correction that anchors get: see `anchors_in_local`.


@dataclass(frozen=True, eq=False)
class Observations(Measurements):
    keyframes: Ints
    rays: Floats
    sigmas: Floats
    """Rays and their sigmas are computed from the pixels and flows, under the map's current optics."""


class LocalMap:
    def __init__(self, camera: Camera) -> None:
        self.given = camera
        """The calibration before self-calibration. The server's rays are under this one."""
        self.optics = Optics(camera)
        self.lens_since = 0
        """The first keyframe with these optics. Earlier ones had another lens, and keep their rays."""
        self.keyframes = KeyframePoses.none()
        self.points = MapPoints.of(Points.none())
        self.observations = self._observations(0, Measurements.none())
        self.anchors: dict[int, Correspondences] = {}
        """By keyframe, with points in the world."""
        self.states: dict[int, LocalMapState] = {}
        self.retired = RetiredKeyframes()

    @property
    def focal_px(self) -> float:
        return self.optics.camera.focal_px

    @property
    def newest(self) -> int:
        return int(self.keyframes.ids[-1])

    def state(self, keyframe_id: int) -> LocalMapState:
        return self.states[self.keyframes.local_map(keyframe_id)]

    def set_state(self, keyframe_id: int, state: LocalMapState) -> None:
        self.states[self.keyframes.local_map(keyframe_id)] = state

    def siblings(self, keyframe_id: int) -> Ints:
        """The keyframes in the same local frame."""
        local_map = self.keyframes.local_map(keyframe_id)
        return np.asarray(self.keyframes.ids[self.keyframes.local_maps == local_map])

    def path(self) -> KeyframePoses:
        """A copy of all keyframes' poses, retired ones too."""
        joined = KeyframePoses.join([self.retired.poses(self.keyframes), self.keyframes])
        return joined[np.argsort(joined.ids)]

    def add_keyframe(self, keyframe_id: int, local_map: int, frame: Similarity) -> None:
        added = KeyframePoses.one(keyframe_id, local_map, frame)
        self.keyframes = KeyframePoses.join([self.keyframes, added])
        self.states.setdefault(local_map, LocalMapState())

    def add_points(self, points: MapPoints) -> None:
        joined = MapPoints.join([self.points, points])
        self.points = joined[np.argsort(joined.ids, kind="stable")]

    def add_observations(self, keyframe_id: int, seen: Measurements) -> None:
        """Add a keyframe's observations, except those of points that have been culled."""
        new = self._observations(keyframe_id, seen)[find_sorted(self.points.ids, seen.ids)[1]]
        self.observations = Observations.join([self.observations, new])

    def add_matches(self, keyframe_id: int, point_ids: Ints, pixels: Floats, sigma_px: float) -> None:
        """Add observations that the tracker did not make, and that so have no flows of their own."""
        flows = self.seen_by(keyframe_id).flows_at(pixels)
        sigmas_px = np.full(len(pixels), sigma_px)
        self.add_observations(keyframe_id, Measurements(point_ids, pixels, sigmas_px, flows))

    def _observations(self, keyframe_id: int, seen: Measurements) -> Observations:
        rays = self.optics.rays(seen.pixels, seen.flows)
        sigmas = self.optics.sigmas(seen.pixels, seen.sigmas_px, seen.flows)
        return Observations(**vars(seen), keyframes=np.full(len(seen), keyframe_id), rays=rays, sigmas=sigmas)

    def global_shutter_rays(self, keyframe_id: int, pixels: Floats) -> Floats:
        return self.optics.rays(pixels, self.seen_by(keyframe_id).flows_at(pixels))

    def centre_flows(self, keyframe_id: int, onward: Measurements) -> None:
        """Make a keyframe's flows central differences, by averaging them with the flows just after it."""
        first = len(self.siblings(keyframe_id)) == 1  # No frame came before it.
        seen = self.observations
        rows = np.flatnonzero(seen.keyframes == keyframe_id)
        flows = onward.flows_at(seen.pixels[rows])
        self.set_flows(rows, flows if first else (seen.flows[rows] + flows) / 2)

    def set_flows(self, rows: Ints, flows: Floats) -> None:
        """Give some observations another image motion, and the rays that follow from it."""
        seen = self.observations
        seen.flows[rows] = flows
        seen.rays[rows] = self.optics.rays(seen.pixels[rows], flows)

    def set_optics(self, optics: Optics) -> None:
        """Take new optics for the present lens. The points' rays follow a change of focal length at once."""
        self.points.rays[self.points.hosts >= self.lens_since] *= self.focal_px / optics.camera.focal_px
        self.optics = optics
        rows = np.flatnonzero(self.observations.keyframes >= self.lens_since)
        seen = self.observations[rows]
        self.observations.rays[rows] = optics.rays(seen.pixels, seen.flows)
        self.observations.sigmas[rows] = optics.sigmas(seen.pixels, seen.sigmas_px, seen.flows)

    def anchors_in_local(self, keyframe_id: int, limit: int) -> Correspondences:
        """A keyframe's best anchors in the local frame, with rays corrected for the shutter and the lens.

        The server's map was built under the given lens, and its points have absorbed part of that lens's
        error. So only 70% of the lens's correction is applied.
        """
        anchors = self.anchors[keyframe_id][:limit]
        world_from_local = self.state(keyframe_id).world_from_local
        assert world_from_local is not None
        seen = self.given.pixels(anchors.rays)
        as_mapped = self.optics.camera.pixels(anchors.rays)
        rays = self.global_shutter_rays(keyframe_id, seen + _LENS_CORRECTION_SHARE * (as_mapped - seen))
        return Correspondences(rays, anchors.sigmas, world_from_local.inverse().apply(anchors.points))

    def seen_by(self, keyframe_ids: Ints | int) -> Observations:
        return self.observations[np.isin(self.observations.keyframes, keyframe_ids)]

    def point_rows(self, point_ids: Ints) -> Ints:
        return np.searchsorted(self.points.ids, point_ids)

    def points_in(self, keyframe_id: int) -> tuple[Correspondences, MapPoints]:
        """A keyframe's observations with the points' positions, and the points."""
        seen = self.seen_by(keyframe_id)
        points = self.points[self.point_rows(seen.ids)]
        return Correspondences(seen.rays, seen.sigmas, self.keyframes.positions(points)), points

    def shared_points(self, keyframe_ids: Ints | int) -> Ints:
        """Covisibility: for every keyframe, how many points it shares with the given ones."""
        return self.count_seen(self.seen_by(keyframe_ids).ids)

    def view_counts(self) -> Ints:
        """For every point, how many keyframes see it."""
        return np.bincount(self.point_rows(self.observations.ids), minlength=len(self.points))

    def count_seen(self, point_ids: Ints) -> Ints:
        """For every keyframe, how many of these points it sees."""
        observers = self.observations.keyframes[np.isin(self.observations.ids, point_ids)]
        return np.bincount(self.keyframes.rows(observers), minlength=len(self.keyframes))

    def set_pose(self, keyframe_id: int, pose: Rigid) -> None:
        row = self.keyframes.row(keyframe_id)
        self.keyframes.rotations[row], self.keyframes.centres[row] = pose.rotation, pose.translation

    def set_frames(self, moved: KeyframePoses) -> None:
        """Move keyframes, retired ones too, and with them the points that they host."""
        is_alive = np.isin(moved.ids, self.keyframes.ids)
        old_scales = self.keyframes.scales.copy()
        self.keyframes.update(moved[is_alive])
        self.retired.set_frames(moved[~is_alive], self.keyframes)
        self.stretch_points((self.keyframes.scales / old_scales)[self.keyframes.rows(self.points.hosts)])

    def stretch_points(self, factors: Floats) -> None:
        """Multiply the depths."""
        self.points = self.points.stretched(factors)

    def keep_points(self, kept: Mask) -> None:
        self.observations = self.observations[kept[self.point_rows(self.observations.ids)]]
        self.points = self.points[kept]

    def retire_keyframe(self, keyframe_id: int) -> None:
        """Remove a keyframe, but keep its pose and its most observed points for closing a loop."""
        rows = np.flatnonzero((self.points.hosts == keyframe_id) & self.points.mapped)
        best = rows[np.argsort(-self.view_counts()[rows], kind="stable")[:_RETIRED_POINTS]]
        self.retired.add(keyframe_id, self.points[np.sort(best)], self.keyframes)
        self.remove_keyframe(keyframe_id)

    def remove_keyframe(self, keyframe_id: int) -> None:
        """Remove a keyframe and the points that it hosts, which cannot be tracked without its image."""
        self.retired.release(keyframe_id, self.keyframes)
        self.keep_points(self.points.hosts != keyframe_id)
        self.observations = self.observations[self.observations.keyframes != keyframe_id]
        self.keyframes = self.keyframes[self.keyframes.ids != keyframe_id]
        self.anchors.pop(keyframe_id, None)
