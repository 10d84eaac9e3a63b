"""The mapper: keyframes and the server's answers in, snapshots for the tracker out."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from slam_client.mapping.anchoring import Anchoring, Verdict
from slam_client.mapping.bootstrap import initialize_from_two_views
from slam_client.mapping.culling import cull_keyframes, drop_outliers
from slam_client.mapping.descriptors import describe
from slam_client.mapping.drift import DriftGraph
from slam_client.mapping.local_map import LocalMap, MapPoints
from slam_client.mapping.loops import LoopCloser
from slam_client.mapping.optimization.bundle import adjust
from slam_client.mapping.optimization.gauge import restore_size, set_unit_depth
from slam_client.mapping.optimization.self_calibration import refine_optics
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.optimization.turn_rates import refine_turn_rates
from slam_client.mapping.rescaling import correct_scale
from slam_client.settings import ClientSettings
from slam_client.sparse_map import NewKeyframe, Snapshot
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Ints
from slam_core.estimation.absolute_pose import estimate_pose, refine_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import KeyframeAnswer

GUESSED_FOCAL_SIGMA = 0.25

_LOCAL_ITERATIONS, _GLOBAL_ITERATIONS = 4, 8
_LOCAL_ANCHORS, _GLOBAL_ANCHORS = 160, 1000
_LIVE_GLOBAL_KEYFRAMES = 40  # A larger adjustment would leave the tracker too long without points.
_FIRST_CALIBRATION_KEYFRAMES, _GROWTH = 5, 1.6
_FIRST_FOCAL_KEYFRAMES, _FOCAL_GROWTH, _LIVE_FOCAL_KEYFRAMES = 4, 1.4, 100
"""Only a turn shows the focal length, and a walk may go straight for long."""
_FOCAL_ROUNDS, _SETTLED_FOCAL = 3, 0.004
_SETTLED_READOUT_S = 0.002
_MAX_SKEW_PX = 1.0
_SHUTTER_MARGIN_S = 0.02  # Image motion in this time may be the rolling shutter's, and not parallax.
_DISAGREEMENT_PX = 1.5
_LOOSELY_HELD = 3  # So few fixed keyframes are too close together to hold the scale.
_SPARSE_FRAMES_S = 0.15  # Closer frames give the rate of turn better than one image's skew does.
_SNAPSHOT_POINTS = 2500
_SNAPSHOT_FIELD = 1.6  # Times the field of view: the camera turns before the next snapshot.


class Mapper:
    def __init__(
        self,
        camera: Camera,
        settings: ClientSettings,
        *,
        close_loops: bool = True,
        focal_sigma: float = 0.0,
    ) -> None:
        """Without `close_loops`, places are not recognized: loops stay open and local maps apart.

        `focal_sigma` is the relative doubt in the focal length. With none, that is left as it is.
        """
        self.map, self._settings = LocalMap(camera), settings
        self._focal_sigma, self._calibrate_focal_at = focal_sigma, _FIRST_FOCAL_KEYFRAMES
        self._estimate_focal = focal_sigma >= GUESSED_FOCAL_SIGMA
        self._calibrate_at = _FIRST_CALIBRATION_KEYFRAMES
        self._has_sparse_frames = False
        self._anchoring = Anchoring(self.map, settings.anchors)
        self._drift = DriftGraph(self.map)
        self._loops = LoopCloser(self.map, settings.seed) if close_loops else None

    def insert(self, keyframe: NewKeyframe) -> None:
        self._has_sparse_frames = keyframe.step_s > _SPARSE_FRAMES_S
        self._add(keyframe)
        if self.map.state(keyframe.id).has_depth:
            siblings = self.map.siblings(keyframe.id)
            iterations = _GLOBAL_ITERATIONS if len(siblings) <= self._settings.window else _LOCAL_ITERATIONS
            self._optimize(self._window(keyframe.id), iterations, _LOCAL_ANCHORS)
            self._calibrate_when_due(siblings)
            if self._estimate_focal and self._calibrate_focal_at <= len(siblings) <= _LIVE_FOCAL_KEYFRAMES:
                self._calibrate_focal_at = math.ceil(_FOCAL_GROWTH * len(siblings))
                self._calibrate_focal(siblings)
        else:
            self._initialize(keyframe.id)
        if self._loops and self._loops.close(keyframe) and self.map.state(keyframe.id).has_depth:
            self._optimize(self._widest_window(keyframe.id), _LOCAL_ITERATIONS, _LOCAL_ANCHORS)
        self._drift.add_keyframe(keyframe.id, keyframe.time_s)
        cull_keyframes(self.map, self._settings.max_keyframes)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> bool:
        """Fold a server's answer into the map, and return whether that changed it.

        Its anchors are adjusted to with the next keyframe, unless they move the map too far to wait.
        """
        keyframe_id = answer.keyframe_id
        verdict = self._anchoring.absorb(answer, frame_when_sent)
        if accepted := verdict is not Verdict.REJECTED:
            moved = correct_scale(self.map, keyframe_id) or verdict is Verdict.CORRECTED
            if moved or self._anchors_disagree(keyframe_id):
                choose = self._widest_window if moved else self._window
                window = np.union1d(choose(int(self.map.siblings(keyframe_id)[-1])), [keyframe_id])
                self._optimize(window, _LOCAL_ITERATIONS, _LOCAL_ANCHORS)
        self._drift.add_fix(answer, accepted)
        return accepted

    def uncertainty(self, keyframe_id: int) -> Uncertainty:
        return self._drift.uncertainty(keyframe_id)

    def snapshot(self) -> Snapshot:
        rows, anchors = self._points_around(self.map.newest), self.map.anchors
        snapshot = Snapshot(
            self.map.keyframes[np.arange(len(self.map.keyframes))],
            self.map.points[rows].plain(),
            dict(self.map.states),
            self.map.optics,
            drift=self._drift.newest(),
        )
        return replace(snapshot, anchors=anchors[max(anchors)].points) if anchors else snapshot

    def finish(self) -> Snapshot:
        """Adjust every local map as a whole, and return all of the points."""
        for number, state in self.map.states.items():
            members = self.map.keyframes.ids[self.map.keyframes.local_maps == number]
            if state.has_depth and len(members):
                if self._estimate_focal and 2 * len(members) > len(self.map.keyframes):
                    self._calibrate_focal(members)
                self._optimize(members, _GLOBAL_ITERATIONS, _GLOBAL_ANCHORS)
        return Snapshot(self.map.keyframes, self.map.points.plain(), dict(self.map.states), self.map.optics)

    def _add(self, keyframe: NewKeyframe) -> None:
        local_map = self.map
        if keyframe.previous_from_camera is None:
            number, frame = keyframe.id, Similarity()
        else:
            previous = local_map.keyframes.frame(local_map.newest)
            step = keyframe.previous_from_camera
            local_map.centre_flows(
                local_map.newest, keyframe.onward, first=len(local_map.siblings(local_map.newest)) == 1
            )
            number = local_map.keyframes.local_map(local_map.newest)
            frame = previous @ Similarity(1.0, step.rotation, step.translation)
        local_map.add_keyframe(keyframe.id, number, frame)
        born = keyframe.born
        born = replace(
            born, inverse_depths=born.inverse_depths / frame.scale, sigmas=born.sigmas / frame.scale
        )
        local_map.add_points(
            MapPoints.of(born, describe(keyframe.image, born.pixels) if self._loops else None)
        )
        local_map.add_observations(keyframe.id, keyframe.seen, keyframe.flows)
        if local_map.states[number].has_depth:
            self._relocate(keyframe.id)

    def _relocate(self, keyframe_id: int) -> None:
        """Solve a keyframe's pose again if it fits badly, as the tracker's came from an older map."""
        matches, points = self.map.points_in(keyframe_id)
        matches, threshold = matches[points.mapped], 3 / self.map.focal_px
        pose = self.map.keyframes.pose(keyframe_id)
        if len(matches) >= 20 and np.median(matches.errors(pose)) > threshold / 2:
            fit = refine_pose(matches, pose, 2 * threshold) or estimate_pose(
                matches, threshold, self._settings.seed
            )
            self.map.set_pose(keyframe_id, fit.pose if fit else pose)

    def _initialize(self, keyframe_id: int) -> None:
        recent = self.map.siblings(keyframe_id)[-2 * self._settings.window :]
        speed = float(np.median(np.linalg.norm(self.map.seen_by(recent).flows, axis=1)))
        if initialize_from_two_views(
            self.map, keyframe_id, np.degrees(_SHUTTER_MARGIN_S * speed), self._settings.seed
        ):
            self._optimize(recent, _GLOBAL_ITERATIONS, 0, keep_size=False)
            set_unit_depth(self.map, keyframe_id)

    def _calibrate_when_due(self, keyframe_ids: Ints) -> None:
        """Refine the optics each time that the young map has grown by half, and adjust all of it anew.

        The map has absorbed part of the old error, so a large step falls short and is soon repeated.
        A steady turn hardly shows the readout time, and the next change of speed would pass for parallax.
        So the optics are also refined at every keyframe that the readout's uncertainty could skew.
        """
        skew_px = self.map.optics.skew_sigma_px(self.map.seen_by(self.map.newest).flows)
        is_uncertain = (
            skew_px > _MAX_SKEW_PX
            and _FIRST_CALIBRATION_KEYFRAMES <= len(keyframe_ids) <= _LIVE_GLOBAL_KEYFRAMES
        )
        if not is_uncertain and self._calibrate_at > min(len(keyframe_ids), _LIVE_GLOBAL_KEYFRAMES):
            return
        window, before = keyframe_ids[-_LIVE_GLOBAL_KEYFRAMES:], self.map.optics
        after = refine_optics(
            Structure.seen_by(self.map, window),
            before,
            self.map.given,
            0.0 if self._estimate_focal else self._focal_sigma,
        )
        settled = math.dist(before.readout_s, after.readout_s) < _SETTLED_READOUT_S
        self._calibrate_at = int(_GROWTH * len(window)) if settled else len(window) + 2
        self.map.set_optics(after)
        self._optimize(window, _GLOBAL_ITERATIONS, _LOCAL_ANCHORS)

    def _calibrate_focal(self, keyframe_ids: Ints) -> None:
        """Refine the focal length and adjust the whole local map in turn, until it has settled."""
        for _ in range(_FOCAL_ROUNDS):
            structure = Structure.seen_by(self.map, keyframe_ids)
            after = refine_optics(structure, self.map.optics, self.map.given, self._focal_sigma)
            if abs(after.camera.focal_px / self.map.focal_px - 1) < _SETTLED_FOCAL:
                return
            self.map.set_optics(after)
            self._optimize(keyframe_ids, _GLOBAL_ITERATIONS, 0)

    def _anchors_disagree(self, keyframe_id: int) -> bool:
        if keyframe_id not in self.map.anchors:
            return False
        anchors = self.map.anchors_in_local(keyframe_id, _LOCAL_ANCHORS)
        errors = anchors.errors(self.map.keyframes.pose(keyframe_id))
        return bool(np.median(errors) * self.map.focal_px > _DISAGREEMENT_PX)

    def _widest_window(self, keyframe_id: int) -> Ints:
        """The whole local map, if there is time for that."""
        siblings = self.map.siblings(keyframe_id)
        return siblings if len(siblings) <= _LIVE_GLOBAL_KEYFRAMES else self._window(keyframe_id)

    def _window(self, keyframe_id: int) -> Ints:
        """The latest keyframes, and then those that share most with the newest."""
        shared, ids = self.map.shared_points(keyframe_id), self.map.keyframes.ids
        latest = self.map.siblings(keyframe_id)[-self._settings.window // 2 :]
        shared[self.map.keyframes.rows(latest)] = shared.max() + 1
        best = np.argsort(-shared, kind="stable")[: self._settings.window]
        return np.sort(ids[best[shared[best] > 0]])

    def _optimize(
        self, window: Ints, iterations: int, anchors_per_keyframe: int, *, keep_size: bool = True
    ) -> None:
        """Bundle-adjust a window. Without anchors, the map's first keyframe and its size are held."""
        before = self.map.keyframes[self.map.keyframes.rows(self.map.siblings(int(window[-1])))]
        anchored = np.isin(before.ids, list(self.map.anchors)).any()
        free = window if anchored else window[window != before.ids[0]]
        structure = Structure.seen_by(self.map, window)
        structure.triangulate(2)
        adjust(structure, free, iterations, anchors_per_keyframe)
        if keep_size and not anchored and len(before) > 2 and len(before) - len(free) <= _LOOSELY_HELD:
            restore_size(self.map, before)
        if self._has_sparse_frames:
            refine_turn_rates(structure, free)
            structure = Structure.seen_by(self.map, window)
        drop_outliers(structure, structure.triangulate(1))

    def _points_around(self, keyframe_id: int) -> Ints:
        """Rows of the points that are being tracked, and of others that may come into view."""
        local_map, camera = self.map, self.map.given
        points, pose = local_map.points, local_map.keyframes.pose(keyframe_id)
        rays = rays_to(pose.inverse().apply(local_map.keyframes.positions(points)))
        reach = _SNAPSHOT_FIELD * np.array([camera.width / camera.fx, camera.height / camera.fy]) / 2
        siblings = local_map.siblings(keyframe_id)
        near = np.flatnonzero((np.abs(rays) < reach).all(axis=1) & np.isin(points.hosts, siblings))
        counts = np.bincount(local_map.point_rows(local_map.observations.ids), minlength=len(points))
        worth = counts[near] + 10 * (points.hosts[near] >= siblings[-3:][0])
        tracked = local_map.point_rows(local_map.seen_by(siblings[-2:]).ids)
        return np.union1d(tracked, near[np.argsort(-worth, kind="stable")[:_SNAPSHOT_POINTS]])
