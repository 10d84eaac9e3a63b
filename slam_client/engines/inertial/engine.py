"""The visual-inertial engine: front end, filter and link, all in the tracker's thread."""

from dataclasses import replace

import numpy as np

from slam_client.engines.inertial.filter import Filter
from slam_client.engines.inertial.front_end import FrontEnd
from slam_client.engines.inertial.hindsight import Hindsight
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.start import Initializer
from slam_client.engines.inertial.updates import update_standing_still, update_with_anchors
from slam_client.engines.inertial.window import Seen, Window
from slam_client.engines.interface import FinalPose, Input, Placement, Setup
from slam_client.engines.mapless import MaplessEngine
from slam_client.link.updates import LinkUpdate
from slam_client.sparse_map import LocalMapState
from slam_client.spool import Spool
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.wire.messages import KeyframeAnswer

_SAMPLES_KEPT_S = 6.0  # Before the last frame. Starting in motion looks back 4 s.


class InertialEngine(MaplessEngine):
    def __init__(self, setup: Setup, rig: ImuRig) -> None:
        self.samples = ImuSamples.none()
        self._settings = InertialSettings()
        self._rig = rig.in_motion()
        self._front_end = FrontEnd(setup.camera, self._settings)
        self._initializer = Initializer(setup.camera, self._rig, setup.settings.seed, self._settings)
        self._filter: Filter | None = None
        self._rejections = 0
        self._shared_error = Uncertainty(0.0, 0.0)
        """The last fix's. The filter averages fixes as if independent, but they share the map's error."""
        self._time_s = -np.inf
        self._cloned_at_s = -np.inf
        self._seen_at_s = -np.inf
        """The time of the last frame in which corners were tracked."""
        self._clones = 0
        self._clone_of: dict[int, int] = {}
        """For each keyframe that awaits its answer, the number of its clone."""
        self._reported = Spool[FinalPose]()
        self._hindsight = None if setup.server else Hindsight(self._rig, self._settings)
        super().__init__(setup, True, self._settings.keyframe_interval_s)

    def state(self, keyframe_id: int = 0) -> LocalMapState:
        if self._filter is None or self._filter.local_from_world is None:
            return LocalMapState(has_depth=self._filter is not None)
        world = self._filter.shifted_for_output(self._filter.local_from_world).inverse()
        return LocalMapState(True, Similarity(1.0, world.rotation, world.translation))

    def add(self, samples: ImuSamples) -> None:
        recent = self.samples[int(np.searchsorted(self.samples.times_s, self._time_s - _SAMPLES_KEPT_S)) :]
        self.samples = ImuSamples.join([recent, samples])

    def track(self, frame: Input) -> Placement | None:
        step_s = frame.time_s - self._time_s
        self._time_s = frame.time_s
        if not self._has_samples_at(frame.time_s + self._rig.camera_delay_s):
            self._poll()
            self._link_updates.append(LinkUpdate(reason="the IMU has no samples at this frame's time"))
            return None
        if (state := self._filter) is None:
            self._poll()
            return self._start(frame, min(step_s, 1.0))
        before = state.local_from_camera
        state.propagate(self.samples, frame.time_s)
        step = before.inverse() @ state.local_from_camera
        seen = self._front_end.track(frame.image, step, step_s)
        is_still = self._front_end.flow_px < self._settings.zero_velocity_px_per_s * step_s
        self._update(state, frame, seen, is_still)
        if frame.time_s > self._seen_at_s + self._settings.max_blind_s:
            return None
        pose = state.shifted_for_output(state.local_from_camera)
        map_state = self.state()
        in_world = map_state.world_from_local.move(pose) if map_state.world_from_local else None
        if self._hindsight:
            self._hindsight.add(frame.time_s, state, step, seen, self.samples, is_still)
        else:
            self._reported.append(FinalPose(frame.time_s, 0, pose, in_world))
        uncertainty = self._shared_error.plus(*state.pose_sigmas())
        return Placement(0, map_state, pose, pose @ step.inverse(), len(seen), uncertainty)

    def predict(self, time_s: float) -> Rigid | None:
        if (state := self._filter) is None:
            return None
        if not self._time_s <= time_s <= self.samples.times_s[-1]:
            raise InputError(
                f"{time_s} is not between the last frame, {self._time_s}, and the newest IMU sample, "
                f"{self.samples.times_s[-1]}: add samples first"
            )
        local_from_imu = state.motion.advanced(self.samples, time_s + state.delay_s).local_from_imu
        pose = state.shifted_for_output(local_from_imu @ self._rig.imu_from_camera)
        return (self.state().world_from_local or Similarity()).move(pose)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        """Update the keyframe's own clone with the answer's anchors, so that latency adds no error."""
        state = self._filter
        settings = self._settings
        clone = self._clone_of.pop(answer.keyframe_id, None)
        anchors = answer.anchors.of(answer.keyframe_id)[: settings.max_anchors]
        if state is None or clone is None or answer.fix is None or len(anchors) == 0:
            return
        if reset := state.local_from_world is None or self._rejections >= settings.rejections_before_reset:
            state.place_world(state.clones[clone] @ answer.fix.world_from_camera.inverse())
        inflated = replace(anchors, sigmas=settings.anchor_sigma_gain * anchors.sigmas)
        passed = update_with_anchors(state, clone, inflated, len(anchors) // 2)
        self._rejections = 0 if passed else self._rejections + 1
        self._anchors = anchors.points
        if passed or reset:
            time_s = self._keyframe_times_s[answer.keyframe_id]
            self._shared_error = Drift.at_fix(answer.fix, anchors, time_s).at_start

    def finish(self) -> list[FinalPose]:
        """Adjusted poses, or with a server the reported ones. Its first fix also places those before."""
        self.close()
        if self._hindsight and self._filter:
            return [FinalPose(t, 0, pose, None) for t, pose in self._hindsight.poses(self._filter.delay_s)]
        poses = list(self._reported)
        first = next((pose for pose in poses if pose.world_from_camera), None)
        if not (first and first.world_from_camera):
            return poses
        world_from_local = Similarity.between(first.world_from_camera, first.local_from_camera, 1.0)
        return [
            replace(p, world_from_camera=p.world_from_camera or world_from_local.move(p.local_from_camera))
            for p in poses
        ]

    def _has_samples_at(self, imu_time_s: float) -> bool:
        times_s = self.samples.times_s
        return bool(len(times_s) and times_s[0] <= imu_time_s < times_s[-1] + self._settings.max_imu_lag_s)

    def _poll(self) -> LinkUpdate:
        update = super()._poll()
        if update.described and not update.described.description.frame.metric:
            raise InputError(
                "the server's map has an arbitrary scale, which an IMU cannot be fused with: "
                "build it with --poses, --gps or --distance"
            )
        factor = (update.focal_px or self.camera.focal_px) / self.camera.focal_px
        if abs(factor - 1) > self._settings.focal_tolerance:
            self._zoom(factor)
        return update

    def _zoom(self, factor: float) -> None:
        """Take the server's focal length. The filter goes on, and only the tracks start again."""
        self.camera = self.camera.zoomed(factor)
        self._front_end = FrontEnd(self.camera, self._settings)
        if self._filter:
            self._window = Window(self._filter, self._settings)

    def _start(self, frame: Input, step_s: float) -> Placement:
        """Track corners by the gyroscope's turn alone, and try to start the filter."""
        _, rates, _ = self.samples.steps(frame.time_s - step_s, frame.time_s)
        turn = rotation_exp(rates.mean(axis=0) @ self._rig.imu_from_camera.rotation * min(step_s, 0.2))
        seen = self._front_end.track(frame.image, Rigid(turn), step_s)
        is_still = self._front_end.flow_px < self._settings.still_px_per_s * step_s
        self._filter = self._initializer.attempt(frame, self.samples, is_still)
        self._link_updates.append(LinkUpdate(reason="" if self._filter else self._initializer.hint))
        if self._filter:
            self._window = Window(self._filter, self._settings)
            self._seen_at_s = frame.time_s
        return Placement(0, LocalMapState(), None, None, len(seen))

    def _update(self, state: Filter, frame: Input, seen: Seen, is_still: bool) -> None:
        if self._front_end.flow_px < np.inf:
            self._seen_at_s = frame.time_s
        if is_still:
            update_standing_still(state)
        if frame.time_s >= self._cloned_at_s + self._settings.clone_interval_s:
            self._clone(state, frame, seen)
        self._poll()

    def _clone(self, state: Filter, frame: Input, seen: Seen) -> None:
        self._clones += 1
        self._cloned_at_s = frame.time_s
        oldest_s = frame.time_s - self._settings.max_answer_age_s
        self._clone_of = {k: c for k, c in self._clone_of.items() if self._keyframe_times_s[k] > oldest_s}
        self._window.held = set(self._clone_of.values())
        self._window.add(self._clones, seen)
        pose = state.shifted_for_output(state.local_from_camera)
        with_gravity = replace(frame, prior=replace(frame.prior, up_in_camera=pose.rotation[2]))
        if (keyframe_id := self._add_keyframe_if_due(with_gravity, pose)) is not None and self._uplink:
            self._clone_of[keyframe_id] = self._clones
