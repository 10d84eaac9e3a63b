"""The tracker: a pose in the local frame for every image. It never waits for the mapper."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slam_client.optics import Optics
from slam_client.settings import ClientSettings
from slam_client.sparse_map import (
    IDS_PER_KEYFRAME,
    Flows,
    KeyframePoses,
    LocalMapState,
    Measurements,
    NewKeyframe,
    Points,
    Snapshot,
)
from slam_client.tracking.cadence import FrameClock
from slam_client.tracking.corners import Grid, detect_corners
from slam_client.tracking.first_shift import shifted_pose
from slam_client.tracking.frame_tracker import MIN_TRACKS, FrameTracker, Tracks
from slam_client.tracking.keyframe_policy import SinceKeyframe, wants_keyframe
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.pyramids import Pyramids
from slam_core.arrays import Floats, Image, find_sorted
from slam_core.estimation.absolute_pose import pose_jacobians
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift, ray_errors
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp

_FAILURES_BEFORE_RESTART = 3
_LONG_GAP_S, _KEPT_OVER_GAP = 0.45, 0.3
_CHANCE_TRACKS = 30  # Nearly so many hold across a cut to a place that looks alike.
_SPARE_SLOTS = 16  # For the last two frames, and keyframes that the mapper has not yet seen.
_POSITION_SIGMA = 0.01  # From the predicted position, as a share of the scene's depth.
_MAX_EXTRAPOLATION = 4.0
_CONVINCING_SHARE, _UNMAPPED_SUPPORT = 0.6, 0.25
_SHIFT_TRACKS, _MAX_SHIFT_TRACKS = 40, 200
_SIGMA_SAMPLE, _INDEPENDENT_TRACKS = 64, 4


@dataclass(frozen=True, eq=False)
class Step:
    """One tracked frame."""

    local_from_camera: Rigid
    """Before the map has depth, with a provisional shift on which nothing later rests."""
    keyframe_id: int
    """Of the latest keyframe."""
    keyframe_from_camera: Rigid
    seen: Measurements
    flows: Floats
    """How fast the ray of each measurement moves, per second."""
    keyframe: NewKeyframe | None
    """If this frame became one."""


@dataclass(frozen=True, eq=False)
class _Motion:
    """The last tracked frame, and how the camera got there."""

    time_s: float
    pose: Rigid
    step: Rigid
    step_s: float

    def predict(self, time_s: float) -> Rigid:
        pose = self.pose @ self.step.scaled(min((time_s - self.time_s) / self.step_s, _MAX_EXTRAPOLATION))
        # Extrapolating feeds rounding errors back. A Newton step removes them at a tenth of an SVD's cost.
        turn = pose.rotation
        return Rigid(1.5 * turn - 0.5 * turn @ turn.T @ turn, pose.translation)

    def to(self, time_s: float, pose: Rigid) -> _Motion:
        return _Motion(time_s, pose, self.pose.inverse() @ pose, max(time_s - self.time_s, 1e-3))

    def moved(self, change: Similarity) -> _Motion:
        step = Rigid(self.step.rotation, change.scale * self.step.translation)
        return replace(self, pose=change.move(self.pose), step=step)


class Tracker:
    def __init__(self, camera: Camera, settings: ClientSettings, wants_fixes: bool = False) -> None:
        self.optics = Optics(camera)
        self._settings = settings
        self._wants_fixes = wants_fixes
        self._given = camera
        self.keyframes = KeyframePoses.none()
        self._local_maps: dict[int, LocalMapState] = {}
        self._grid = Grid(camera, settings.features)
        self._pyramids = Pyramids(camera.width, camera.height, settings.max_keyframes + _SPARE_SLOTS)
        self._slots: dict[int, int] = {}
        self._frame_slots = (0, 1)
        self._landmarks = Landmarks(Points.none(), self.keyframes, np.empty(0, np.int64), camera)
        self._tracks = Tracks.fresh(np.empty(0, np.int64), np.empty((0, 2)), self._landmarks, camera)
        self._motion = _Motion(0.0, Rigid(), Rigid(), 1.0)
        self._frames, self._failures = 0, _FAILURES_BEFORE_RESTART
        self._first_of_run = self._newest = self._newest_mapped = -1
        self._keyframe_time_s, self._keyframe_tracks, self._scene_inverse_depth = 0.0, 0, 1.0
        self._onward: Flows | None = None
        self._provisional_centres: dict[int, Floats] = {}
        """Where each keyframe was reported to be."""
        self._last_centre = np.zeros(3)
        self._clock, self._stamp_s = FrameClock(), 0.0

    @property
    def camera(self) -> Camera:
        return self.optics.camera

    @property
    def local_map(self) -> int:
        return self.keyframes.local_map(self._newest)

    @property
    def state(self) -> LocalMapState:
        return self._local_maps.get(self.local_map, LocalMapState())

    @property
    def pose(self) -> Rigid:
        """The pose of the last tracked frame, under the newest map."""
        return self._motion.pose

    @property
    def scene_depth(self) -> float:
        return 1 / self._scene_inverse_depth

    @property
    def mapped_tracks(self) -> int:
        """How many of the last frame's tracks have a known depth."""
        return int(np.count_nonzero(self._landmarks.mapped[self._tracks.rows]))

    @property
    def residual(self) -> float:
        """The median ray error of the last frame's tracks. Before the map has depth, it is the parallax."""
        tracks = self._tracks
        positions = self._landmarks.scaled_positions(tracks.rows, tracks.inverse_depths, self.pose)
        return float(np.median(ray_errors(positions, tracks.rays)))

    def pose_sigmas(self) -> tuple[float, float]:
        """Of the last frame's position and orientation against the map, by its residual and its geometry.

        Blur and a rolling shutter err alike at all points, so their number counts for little.
        """
        mapped = self._tracks[self._landmarks.mapped[self._tracks.rows]]
        tracks = mapped if len(mapped) >= MIN_TRACKS else self._tracks
        tracks = tracks[np.arange(0, len(tracks), len(tracks) // _SIGMA_SAMPLE + 1)]
        inverse_depths = self._landmarks.lines.inverse_depths[tracks.rows]
        jacobians = pose_jacobians(lift(tracks.rays) / inverse_depths[:, None]).reshape(-1, 6)
        information = jacobians.T @ jacobians * (_INDEPENDENT_TRACKS / len(tracks))
        variances = self.residual**2 * np.abs(np.diag(np.linalg.inv(information + 1e-9 * np.eye(6))))
        return float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum())))

    def track(self, image: Image, stamp_s: float) -> Step | None:
        """Track a frame, or return None. After a few failures a new local map starts, to be merged later."""
        self._frames, self._stamp_s, time_s = self._frames + 1, stamp_s, self._clock.steady(stamp_s)
        self._pyramids.fill(self._frame_slots[1], image)
        if self._continue(time_s):
            keyframe = self._add_keyframe(image) if wants_keyframe(self._change(time_s)) else None
        elif self._failures < _FAILURES_BEFORE_RESTART or not (keyframe := self._restart(image, time_s)):
            return None
        self._frame_slots, self._failures = self._frame_slots[::-1], 0
        keyframe_from_camera = self.keyframes.frame(self._newest).inverse().move(self.pose)
        seen, flows = (keyframe.seen, keyframe.flows) if keyframe else (self._measurements(), self._flows())
        pose = self.pose if self.state.has_depth else self._provisional_pose()
        self._last_centre = pose.translation
        if keyframe:
            self._provisional_centres = {
                k: c for k, c in self._provisional_centres.items() if k in self._slots
            }
            self._provisional_centres[keyframe.id] = pose.translation
        return Step(pose, self._newest, keyframe_from_camera, seen, flows, keyframe)

    def adopt(self, snapshot: Snapshot) -> None:
        """Take the mapper's map. What is newer than it moves with the newest keyframe that it knows."""
        self._newest_mapped = known = int(snapshot.keyframes.ids[-1])
        self._local_maps = snapshot.local_maps
        pending = self.keyframes[self.keyframes.ids > known]
        if known < self._first_of_run or len(self._tracks) == 0:
            self._set_map(KeyframePoses.join([snapshot.keyframes, pending]), self._landmarks.points)
            return
        change = snapshot.keyframes.frame(known) @ self.keyframes.frame(known).inverse()
        pending = replace(
            pending.moved(change), local_maps=np.full(len(pending), snapshot.keyframes.local_maps[-1])
        )
        own = self._landmarks.points[self._landmarks.points.hosts > known]
        own = replace(own, inverse_depths=own.inverse_depths / change.scale, sigmas=own.sigmas / change.scale)
        if snapshot.optics:
            own = replace(own, rays=own.rays * (self.camera.focal_px / snapshot.optics.camera.focal_px))
        self._motion = self._motion.moved(change)
        self.optics, tracks = snapshot.optics or self.optics, self._tracks
        self._tracks = replace(
            tracks, rays=self.camera.rays(tracks.pixels), inverse_depths=tracks.inverse_depths / change.scale
        )
        self._set_map(KeyframePoses.join([snapshot.keyframes, pending]), Points.join([snapshot.points, own]))

    def zoom(self, factor: float) -> None:
        """Go on under another focal length. The old rays no longer hold, so a new local map starts."""
        self._given = self._given.zoomed(factor)
        self.optics = Optics(self._given)
        self._tracks, self._failures = self._tracks[:0], _FAILURES_BEFORE_RESTART

    def _provisional_pose(self) -> Rigid:
        """The pose against the oldest keyframe that is well in view."""
        hosts = self._landmarks.points.hosts[self._tracks.rows]
        numbers, counts = np.unique(hosts, return_counts=True)
        host = int(numbers[np.argmax(counts >= min(_SHIFT_TRACKS, counts.max()))])
        tracks = self._tracks[hosts == host]
        from_host = Rigid(translation=self._provisional_centres.get(host, np.zeros(3)))
        if len(tracks) < 2 * MIN_TRACKS:
            return from_host @ self.pose
        tracks = tracks[np.arange(0, len(tracks), len(tracks) // _MAX_SHIFT_TRACKS + 1)]
        lines, focal_px = self._landmarks.lines[tracks.rows], self.camera.focal_px
        last_shift = self._last_centre - from_host.translation
        speed = math.radians(self._motion.step.angle_deg) / self._motion.step_s
        return from_host @ shifted_pose(
            lines, tracks.rays, tracks.sigmas_px / focal_px, self.pose, last_shift, focal_px, speed
        )

    def _continue(self, time_s: float) -> bool:
        found = self._best_attempt(time_s) if len(self._tracks) >= MIN_TRACKS else None
        if found is None:
            self._failures += 1
            return False
        self._tracks, self._motion = found[0], self._motion.to(time_s, found[1])
        if self._onward is None:
            self._onward = Flows(self._tracks.pixels, self._flows())
        return True

    def _best_attempt(self, time_s: float) -> tuple[Tracks, Rigid] | None:
        """Track from one prediction after another, until most tracks hold.

        After a sudden turn some tracks hold under a wrong pose too, and that would cost the map its scale.
        """
        tracker = self._frame_tracker(max(time_s - self._motion.time_s, 1e-3))
        best, most, enough = None, 0.0, _CONVINCING_SHARE * self._support(self._tracks)
        for predicted in self._predictions(time_s):
            found = tracker.track(self._tracks, self.pose, predicted)
            if found and self._is_plausible(found[0], time_s) and (support := self._support(found[0])) > most:
                best, most = found, support
            if most >= enough:
                break
        return best

    def _predictions(self, time_s: float) -> Iterator[Rigid]:
        """At a steady speed, then turned as the whole image suggests, and last at rest."""
        yield (steady := self._motion.predict(time_s))
        moved, tracks = Rigid(self.pose.rotation, steady.translation), self._tracks
        flows = self._landmarks.flows(tracks.rows, tracks.inverse_depths, self.pose, moved)
        shift = self._pyramids.shift_px(*self._frame_slots) / self.camera.focal_px
        x, y = np.arctan(shift - np.median(flows, axis=0))
        yield moved @ Rigid(rotation_exp(np.array([y, -x, 0.0])))
        yield self.pose

    def _support(self, tracks: Tracks) -> float:
        """How well tracks bear a pose out. One of unknown depth fits many poses, and counts for little."""
        return float(np.where(self._landmarks.mapped[tracks.rows], 1.0, _UNMAPPED_SUPPORT).sum())

    def _frame_tracker(self, step_s: float) -> FrameTracker:
        has_depth = self.state.has_depth
        slack = max(step_s / _LONG_GAP_S, 1.0) ** 2  # Over a long gap, the prediction says little.
        return FrameTracker(
            self.optics,
            self._grid,
            self._pyramids,
            self._frame_slots,
            self._landmarks,
            frame_number=self._frames,
            position_sigma=slack * _POSITION_SIGMA / self._scene_inverse_depth if has_depth else 1e-9,
            has_depth=has_depth,
            max_tracks=int(1.3 * self._settings.features),
            step_s=step_s,
        )

    def _is_plausible(self, found: Tracks, time_s: float) -> bool:
        """Whether enough tracks survived, above all a long gap. A few will match wherever the camera is."""
        if self._failures < _FAILURES_BEFORE_RESTART and time_s - self._motion.time_s < _LONG_GAP_S:
            return len(found) >= min(_KEPT_OVER_GAP * len(self._tracks), _CHANCE_TRACKS)
        return bool(np.count_nonzero(found.misses == 0) >= _KEPT_OVER_GAP * len(self._tracks))

    def _restart(self, image: Image, time_s: float) -> NewKeyframe | None:
        corners = self._detect(np.empty((0, 2)))
        if len(corners) < 2 * MIN_TRACKS or self._newest - self._newest_mapped >= _SPARE_SLOTS // 2:
            return None
        self._first_of_run, self._tracks = self._newest + 1, self._tracks[:0]
        self._motion = _Motion(time_s, Rigid(), Rigid(), 1.0)
        self._set_map(self.keyframes, Points.none())
        return self._new_keyframe(image, corners, self._first_of_run, Similarity(), None)

    def _add_keyframe(self, image: Image) -> NewKeyframe:
        previous = self.keyframes.frame(self._newest)
        frame = Similarity(previous.scale, self.pose.rotation, self.pose.translation)
        corners = self._detect(self._tracks.pixels)
        return self._new_keyframe(image, corners, self.local_map, frame, previous.inverse().move(self.pose))

    def _new_keyframe(
        self,
        image: Image,
        corners: Floats,
        local_map: int,
        frame: Similarity,
        previous_from_camera: Rigid | None,
    ) -> NewKeyframe:
        depths = np.full(len(corners), self._inverse_depth())
        self._newest += 1
        born = Points.new(self._newest * IDS_PER_KEYFRAME, corners, self.camera.rays(corners), depths, 1.0)
        self._slots[self._newest] = min(set(range(2, len(self._slots) + 3)) - set(self._slots.values()))
        self._pyramids.copy(self._frame_slots[1], self._slots[self._newest])
        keyframes = KeyframePoses.join([self.keyframes, KeyframePoses.one(self._newest, local_map, frame)])
        self._set_map(keyframes, Points.join([self._landmarks.points, born]))
        rows = len(self._landmarks.points) - len(born) + np.arange(len(born))
        self._tracks = Tracks.join([self._tracks, Tracks.fresh(rows, corners, self._landmarks, self.camera)])
        self._keyframe_time_s, self._keyframe_tracks = self._motion.time_s, len(self._tracks)
        born = replace(born, inverse_depths=depths * frame.scale, sigmas=depths * frame.scale)
        onward = self._onward or Flows(np.empty((0, 2)), np.empty((0, 2)))
        self._onward = None
        return NewKeyframe(
            self._newest,
            self._stamp_s,
            image.copy(),
            self._given,
            previous_from_camera,
            self._measurements(),
            self._flows(),
            born,
            onward,
            step_s=self._motion.step_s,
        )

    def _set_map(self, keyframes: KeyframePoses, points: Points) -> None:
        rows, kept = find_sorted(points.ids, self._landmarks.points.ids[self._tracks.rows])
        self.keyframes, self._tracks = keyframes, replace(self._tracks, rows=rows)[kept]
        self._slots = {number: self._slots[number] for number in keyframes.ids.tolist()}
        slots = np.array(list(self._slots.values()), np.int64)
        self._landmarks = Landmarks(points, keyframes, slots, self.camera, self._landmarks)
        self._scene_inverse_depth = self._inverse_depth()

    def _detect(self, tracked: Floats) -> Floats:
        half_image = self._pyramids.level(self._frame_slots[1], 1)
        return detect_corners(
            half_image, self.camera, self._grid, tracked, self._settings.features - len(tracked)
        )

    def _measurements(self) -> Measurements:
        tracks = self._tracks
        return Measurements(self._landmarks.points.ids[tracks.rows], tracks.pixels, tracks.sigmas_px)

    def _flows(self) -> Floats:
        tracks, motion = self._tracks, self._motion
        before = motion.pose @ motion.step.inverse()
        return self._landmarks.flows(tracks.rows, tracks.inverse_depths, before, motion.pose) / motion.step_s

    def _inverse_depth(self) -> float:
        """The scene's median inverse depth. A new map's is 1, which sets its unit of length."""
        rows = self._tracks.rows
        rows = rows[mapped] if (mapped := self._landmarks.mapped[rows]).sum() >= MIN_TRACKS else rows
        inverse_depths = self._landmarks.lines.inverse_depths[rows]
        positions = self._landmarks.scaled_positions(rows, inverse_depths, self.pose)
        return float(np.median(inverse_depths / np.maximum(positions[:, 2], 0.1))) if len(rows) else 1.0

    def _change(self, time_s: float) -> SinceKeyframe:
        tracks, state = self._tracks, self.state
        facing_cosine = float(self.pose.rotation[:, 2] @ self.keyframes.rotations[-1, :, 2])
        return SinceKeyframe(
            elapsed_s=time_s - self._keyframe_time_s,
            kept_share=len(tracks) / self._keyframe_tracks,
            baseline=float(np.linalg.norm(self.pose.translation - self.keyframes.centres[-1]))
            * self._scene_inverse_depth,
            turn_deg=math.degrees(math.acos(min(facing_cosine, 1.0))),
            mapped=self.mapped_tracks,
            parallax_px=0.0 if state.has_depth else self.residual * self.camera.focal_px,
            unmapped_keyframes=self._newest - self._newest_mapped,
            awaiting_fix=self._wants_fixes and state.world_from_local is None,
        )
