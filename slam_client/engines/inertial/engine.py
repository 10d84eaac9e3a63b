"""The visual-inertial engine: front end, filter and link, all in the tracker's thread."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slam_client.engines.inertial.filter import Filter
from slam_client.engines.inertial.front_end import FrontEnd
from slam_client.engines.inertial.start import STILL_PX_PER_S, Initializer
from slam_client.engines.inertial.updates import update_standing_still, update_with_anchors
from slam_client.engines.inertial.window import Seen, Window
from slam_client.engines.interface import FinalPose, Input, Placement, Setup
from slam_client.engines.mapless import MaplessEngine
from slam_client.link.updates import LinkUpdate
from slam_client.sparse_map import LocalMapState
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.wire.messages import KeyframeAnswer

_CLONE_INTERVAL_S = 0.09
_HISTORY_S = 6.0
_HELD_S = 3.0
_BLIND_S = 3.0
_IMU_LATE_S = 0.25
_ANCHORS, _ANCHOR_SIGMA_GAIN = 120, 2.0  # Keyframes see the same map points, with the same errors.
_REJECTIONS_BEFORE_RESET = 3


class InertialEngine(MaplessEngine):
    def __init__(self, setup: Setup, rig: ImuRig) -> None:
        self.samples = ImuSamples.none()
        self.filter: Filter | None = None
        self._rig = rig.in_motion()
        self._front_end = FrontEnd(setup.camera)
        self._initializer = Initializer(setup.camera, self._rig, setup.settings.seed)
        self._rejections = 0
        self._shared_error = Uncertainty(0.0, 0.0)
        """The last fix's. The filter averages fixes as if independent, but they share the map's error."""
        self._time_s = self._cloned_at_s = self._seen_at_s = -np.inf
        self._clone_of: dict[int, int] = {}
        """For each keyframe that awaits its answer."""
        self._clones = 0
        self._final: list[tuple[float, Rigid, Rigid | None]] = []
        super().__init__(setup, metric=True)

    def state(self, keyframe_id: int = 0) -> LocalMapState:
        if self.filter is None or self.filter.local_from_world is None:
            return LocalMapState(has_depth=self.filter is not None)
        world = self._output(self.filter.local_from_world).inverse()
        return LocalMapState(True, Similarity(1.0, world.rotation, world.translation))

    def add(self, samples: ImuSamples) -> None:
        recent = self.samples[int(np.searchsorted(self.samples.times_s, self._time_s - _HISTORY_S)) :]
        self.samples = ImuSamples.join([recent, samples])

    def track(self, frame: Input) -> Placement | None:
        step_s, self._time_s = frame.time_s - self._time_s, frame.time_s
        times_s, imu_time_s = self.samples.times_s, frame.time_s + self._rig.camera_delay_s
        if len(times_s) == 0 or not times_s[0] <= imu_time_s < times_s[-1] + _IMU_LATE_S:
            self._link_updates.append(LinkUpdate(reason="the IMU has no samples at this frame's time"))
            return None
        if (state := self.filter) is None:
            return self._start(frame, min(step_s, 1.0))
        before = state.local_from_camera
        state.propagate(self.samples, frame.time_s)
        step = before.inverse() @ state.local_from_camera
        seen = self._front_end.track(frame.image, step, step_s)
        self._update(state, frame, seen, step_s)
        if frame.time_s > self._seen_at_s + _BLIND_S:
            return None
        pose, world_from_local = self._output(state.local_from_camera), self.state().world_from_local
        self._final.append((frame.time_s, pose, world_from_local.move(pose) if world_from_local else None))
        uncertainty = self._shared_error.plus(*state.pose_sigmas())
        return Placement(0, self.state(), pose, pose @ step.inverse(), len(seen), uncertainty)

    def predict(self, time_s: float) -> Rigid | None:
        if self.filter is None:
            return None
        if not self._time_s <= time_s <= self.samples.times_s[-1]:
            raise InputError(
                f"{time_s} is not between the last frame, {self._time_s}, and the newest IMU sample, "
                f"{self.samples.times_s[-1]}: add samples first"
            )
        pose = (
            self.filter.motion.advanced(self.samples, time_s + self.filter.delay_s).local_from_imu
            @ self._rig.imu_from_camera
        )
        return (self.state().world_from_local or Similarity()).move(self._output(pose))

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        """Update the keyframe's own clone with the answer's anchors, however late they come, and once."""
        state, clone = self.filter, self._clone_of.pop(answer.keyframe_id, None)
        anchors = answer.anchors.of(answer.keyframe_id)[:_ANCHORS]
        if state is None or clone is None or answer.fix is None or len(anchors) == 0:
            return
        if reset := state.local_from_world is None or self._rejections >= _REJECTIONS_BEFORE_RESET:
            state.place_world(state.clones[clone] @ answer.fix.world_from_camera.inverse())
        passed = update_with_anchors(
            state, clone, replace(anchors, sigmas=_ANCHOR_SIGMA_GAIN * anchors.sigmas), len(anchors) // 2
        )
        self._rejections, self._anchors = 0 if passed else self._rejections + 1, anchors.points
        if passed or reset:
            self._shared_error = Drift.at_fix(
                answer.fix, anchors, self._log.times_s[answer.keyframe_id]
            ).at_start

    def _output(self, pose: Rigid) -> Rigid:
        """A transform into the filter's frame, as one into the local frame that the user sees."""
        assert self.filter is not None
        return Rigid(pose.rotation, pose.translation + self.filter.output_shift)

    def _start(self, frame: Input, step_s: float) -> Placement:
        _, rates, _ = self.samples.steps(frame.time_s - step_s, frame.time_s)
        turn = rotation_exp(rates.mean(axis=0) @ self._rig.imu_from_camera.rotation * min(step_s, 0.2))
        seen = self._front_end.track(frame.image, Rigid(turn), step_s)
        self.filter = self._initializer.attempt(
            frame, self.samples, self._front_end.flow_px < STILL_PX_PER_S * step_s
        )
        self._link_updates.append(LinkUpdate(reason="" if self.filter else self._initializer.hint))
        if self.filter:
            self._window, self._seen_at_s = Window(self.filter), frame.time_s
        return Placement(0, LocalMapState(), None, None, len(seen))

    def _update(self, state: Filter, frame: Input, seen: Seen, step_s: float) -> None:
        if self._front_end.flow_px < np.inf:
            self._seen_at_s = frame.time_s
        if self._front_end.flow_px < STILL_PX_PER_S / 4 * step_s:
            update_standing_still(state)
        if frame.time_s >= self._cloned_at_s + _CLONE_INTERVAL_S:
            self._clone(state, frame, seen)
        if self._uplink:
            self._uplink.poll(self)
            self._link_updates.append(link_update := self._uplink.take_link_updates())
            if link_update.description and not link_update.description.frame.metric:
                raise InputError(
                    "the server's map has an arbitrary scale, which an IMU cannot be fused with: "
                    "build it with --poses, --gps or --distance"
                )

    def _clone(self, state: Filter, frame: Input, seen: Seen) -> None:
        self._clones, self._cloned_at_s = self._clones + 1, frame.time_s
        self._clone_of = {
            k: clone for k, clone in self._clone_of.items() if self._log.times_s[k] > frame.time_s - _HELD_S
        }
        self._window.held = set(self._clone_of.values())
        self._window.add(self._clones, seen)
        if self._log.is_due(frame.time_s):
            pose = self._output(state.local_from_camera)
            picture = self._log.add(
                replace(frame, prior=replace(frame.prior, up_in_camera=pose.rotation[2])), self.camera, pose
            )
            if self._uplink:
                self._clone_of[picture.keyframe_id] = self._clones
                self._uplink.offer(picture, self)

    def finish(self) -> list[FinalPose]:
        """The poses as they were reported. Frames before the first fix get that fix's transform."""
        self.close()
        first = next(
            (Similarity.between(world, local, 1.0) for _, local, world in self._final if world), None
        )
        return [
            FinalPose(time_s, 0, local, world or (first.move(local) if first else None))
            for time_s, local, world in self._final
        ]
