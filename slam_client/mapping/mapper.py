"""The mapper: keyframes and the server's answers in, snapshots for the tracker out."""

from dataclasses import replace

import numpy as np

from slam_client.mapping.anchoring import Anchoring, Verdict
from slam_client.mapping.calibration.calibrator import Calibrator
from slam_client.mapping.calibration.self_calibration import LensProblem
from slam_client.mapping.culling import cull_keyframes, drop_outliers
from slam_client.mapping.drift import DriftGraph
from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.loops.closer import LoopCloser
from slam_client.mapping.loops.descriptors import describe
from slam_client.mapping.optimization.bundle import adjust
from slam_client.mapping.optimization.gauge import restore_size, set_unit_depth
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.optimization.turn_rates import refine_turn_rates
from slam_client.mapping.points import MapPoints
from slam_client.mapping.settings import DEFAULT_MAPPING
from slam_client.mapping.two_view import initialize_from_two_views
from slam_client.settings import ClientSettings
from slam_client.sparse_map import NewKeyframe, Snapshot
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Ints
from slam_core.estimation.absolute_pose import estimate_pose, refine_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import KeyframeAnswer

_LOOSELY_HELD = 3  # So few fixed keyframes are too close together to hold the scale.
_SNAPSHOT_FIELD = 1.6  # Times the field of view: the camera turns before the next snapshot.


class Mapper:
    def __init__(
        self, camera: Camera, client: ClientSettings, *, close_loops: bool = True, focal_sigma: float = 0.0
    ) -> None:
        """Without `close_loops`, places are not recognized: loops stay open and local maps apart.

        `focal_sigma` is the focal length's relative standard deviation. At 0 it is not even tested.
        """
        self.map = LocalMap(camera)
        self._client = client
        self._settings = DEFAULT_MAPPING
        self._calibrator = Calibrator(self.map, self._settings, focal_sigma, self._optimize)
        self._anchoring = Anchoring(self.map, client.anchors, self._settings)
        self._drift = DriftGraph(self.map)
        self._loops = LoopCloser(self.map, client.seed) if close_loops else None
        self._has_sparse_frames = False

    def insert(self, keyframe: NewKeyframe) -> None:
        """Add a keyframe, adjust the map around it, close loops and cull."""
        self._add(keyframe)
        if self.map.state(keyframe.id).has_depth:
            self._relocate(keyframe.id)
            self._optimize_window(keyframe.id)
            self._calibrator.update(self.map.siblings(keyframe.id))
        else:
            self._initialize(keyframe.id)
        if self._loops and self._loops.close(keyframe) and self.map.state(keyframe.id).has_depth:
            self._optimize_loop(keyframe.id)
        self._drift.add_keyframe(keyframe.id, keyframe.time_s, self._loops.misfit if self._loops else (0, 0))
        cull_keyframes(self.map, self._client.max_keyframes, self._settings)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> bool:
        """Fold a server's answer into the map, and return whether it was accepted.

        Its anchors enter the next keyframe's adjustment. If they disagree with the map, it is adjusted now.
        """
        verdict = self._anchoring.absorb(answer, frame_when_sent)
        if verdict in (Verdict.DISAGREES, Verdict.CORRECTED):
            newest = int(self.map.siblings(answer.keyframe_id)[-1])
            window = self._widest_window(newest) if verdict is Verdict.CORRECTED else self._window(newest)
            self._optimize_locally(np.union1d(window, [answer.keyframe_id]))
        accepted = verdict is not Verdict.REJECTED
        self._drift.add_fix(answer, accepted)
        return accepted

    def uncertainty(self, keyframe_id: int) -> Uncertainty:
        return self._drift.uncertainty(keyframe_id)

    def take_warnings(self, source_scale: float, is_final: bool) -> list[str]:
        """What the user should know, whose images are `source_scale` times as large as the tracked ones."""
        finding = self._calibrator.take_finding(is_final)
        warnings = [finding.text(source_scale)] if finding else []
        if self._loops:
            warnings += self._loops.warnings
            self._loops.warnings.clear()
        return warnings

    def snapshot(self) -> Snapshot:
        """A copy of what the tracker needs next."""
        snapshot = self._snapshot_of(self.map.points[self._points_around(self.map.newest)])
        snapshot = replace(snapshot, drift=self._drift.newest())
        anchors = self.map.anchors
        return replace(snapshot, anchors=anchors[max(anchors)].points) if anchors else snapshot

    def finish(self) -> Snapshot:
        """Adjust every local map as a whole, and return all of the points."""
        for number, state in self.map.states.items():
            members = self.map.keyframes.ids[self.map.keyframes.local_maps == number]
            if state.has_depth and len(members):
                if 2 * len(members) > len(self.map.keyframes):  # All local maps share one focal length.
                    self._calibrator.finish(members)
                self._optimize(members, self._settings.global_iterations, self._settings.final_anchors)
        return self._snapshot_of(self.map.points)

    def _snapshot_of(self, points: MapPoints) -> Snapshot:
        local_map = self.map
        return Snapshot(
            local_map.keyframes.of(local_map.keyframes.ids),
            points.plain(),
            dict(local_map.states),
            local_map.optics,
            retired=local_map.retired.take_bent(local_map.keyframes),
            lens_since=local_map.lens_since,
        )

    def _add(self, keyframe: NewKeyframe) -> None:
        local_map = self.map
        self._has_sparse_frames = keyframe.step_s > self._settings.sparse_frames_s
        if (step := keyframe.previous_from_camera) is None:
            number = keyframe.id
            frame = Similarity()
        else:
            previous = local_map.newest
            local_map.centre_flows(previous, keyframe.onward)
            number = local_map.keyframes.local_map(previous)
            frame = local_map.keyframes.frame(previous) @ Similarity(1.0, step.rotation, step.translation)
        local_map.add_keyframe(keyframe.id, number, frame)
        descriptors = describe(keyframe.image, keyframe.born.pixels) if self._loops else None
        local_map.add_points(MapPoints.of(keyframe.born.stretched(frame.scale), descriptors))
        local_map.add_observations(keyframe.id, keyframe.seen)

    def _relocate(self, keyframe_id: int) -> None:
        """Solve a keyframe's pose again on known depths alone, if it fits them badly.

        The tracker's pose also rests on guessed depths. In a turn those nearly fit the opposite translation.
        """
        matches, points = self.map.points_in(keyframe_id)
        matches, threshold = matches[points.mapped], 3 / self.map.focal_px
        pose = self.map.keyframes.pose(keyframe_id)
        if len(matches) >= 20 and np.median(matches.errors(pose)) > threshold / 2:
            fit = refine_pose(matches, pose, 2 * threshold) or estimate_pose(
                matches, threshold, self._client.seed
            )
            self.map.set_pose(keyframe_id, fit.pose if fit else pose)

    def _initialize(self, keyframe_id: int) -> None:
        """Give the map depth, if two of its keyframes now determine the camera's motion."""
        recent = self.map.siblings(keyframe_id)[-2 * self._client.window :]
        speed = float(np.median(np.linalg.norm(self.map.seen_by(recent).flows, axis=1)))
        margin_deg = np.degrees(self._settings.shutter_margin_s * speed)
        if initialize_from_two_views(self.map, keyframe_id, margin_deg, self._client.seed, self._settings):
            self._optimize(recent, self._settings.global_iterations, 0, keep_size=False)
            set_unit_depth(self.map, keyframe_id)

    def _widest_window(self, keyframe_id: int) -> Ints:
        """The whole local map if it is small enough to adjust while tracking, and else the usual window."""
        siblings = self.map.siblings(keyframe_id)
        is_small = len(siblings) <= self._settings.live_global_keyframes
        return siblings if is_small else self._window(keyframe_id)

    def _window(self, keyframe_id: int) -> Ints:
        """Half a window of the latest keyframes, filled up with those most covisible with this one."""
        shared = self.map.shared_points(keyframe_id)
        latest = self.map.siblings(keyframe_id)[-self._client.window // 2 :]
        shared[self.map.keyframes.rows(latest)] = shared.max() + 1
        best = np.argsort(-shared, kind="stable")[: self._client.window]
        return np.sort(self.map.keyframes.ids[best[shared[best] > 0]])

    def _optimize_window(self, keyframe_id: int) -> None:
        """A young map gets more iterations, since the first calibration of the shutter rests on it."""
        young = len(self.map.siblings(keyframe_id)) <= self._client.window
        iterations = self._settings.global_iterations if young else self._settings.local_iterations
        self._optimize(self._window(keyframe_id), iterations, self._settings.local_anchors)

    def _optimize_loop(self, keyframe_id: int) -> None:
        """After a loop or a merge. A map too large for g2o is first solved whole in inverse depth.

        That solver takes no anchors, and would open a loop that runs through retired keyframes.
        """
        siblings = self.map.siblings(keyframe_id)
        is_large = len(siblings) > self._settings.live_global_keyframes
        is_whole = len(self.map.path()) == len(self.map.keyframes) and not self.map.anchors
        if is_large and is_whole and (problem := LensProblem.of(self.map, siblings, 0.0)):
            problem.solve()
        self._optimize_locally(self._widest_window(keyframe_id))

    def _optimize_locally(self, window: Ints) -> None:
        self._optimize(window, self._settings.local_iterations, self._settings.local_anchors)

    def _optimize(
        self, window: Ints, iterations: int, anchors_per_keyframe: int, *, keep_size: bool = True
    ) -> None:
        """Bundle-adjust a window and drop outliers. Without anchors, the map's origin and size stay."""
        before = self.map.keyframes.of(self.map.siblings(int(window[-1])))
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
        drop_outliers(structure, structure.triangulate(1), self._settings)

    def _points_around(self, keyframe_id: int) -> Ints:
        """Rows of the tracked points, and of the most observed others that may come into view."""
        local_map = self.map
        camera = local_map.given
        points = local_map.points
        pose = local_map.keyframes.pose(keyframe_id)
        rays = rays_to(pose.inverse().apply(local_map.keyframes.positions(points)))
        reach = _SNAPSHOT_FIELD * np.array([camera.width / camera.fx, camera.height / camera.fy]) / 2
        siblings = local_map.siblings(keyframe_id)
        near = np.flatnonzero((np.abs(rays) < reach).all(axis=1) & np.isin(points.hosts, siblings))
        views = local_map.view_counts()[near]
        tracked = local_map.point_rows(local_map.seen_by(siblings[-2:]).ids)
        return np.union1d(tracked, near[np.argsort(-views, kind="stable")[: self._settings.snapshot_points]])
