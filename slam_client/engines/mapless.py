"""The base of the engines that keep no map of points: their recent keyframes, and the link to the server."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from slam_client.engines.interface import Attachment, Engine, Input, LocalScene, Setup
from slam_client.link.updates import LinkUpdate
from slam_client.link.uplink import KeyframeImage, Uplink
from slam_client.sparse_map import KeyframePoses, LocalMapState
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import KeyframeAnswer

_KEPT_KEYFRAMES = 64  # 16 s at four a second. An answer that comes later is ignored.


class MaplessEngine(Engine):
    def __init__(self, setup: Setup, metric: bool, keyframe_interval_s: float) -> None:
        super().__init__(setup.camera)
        self.keyframes = KeyframePoses.none()
        self._keyframe_times_s: dict[int, float] = {}
        self._keyframe_interval_s = keyframe_interval_s
        self._anchors = np.empty((0, 3))
        self._uplink = setup.server and Uplink(
            setup.server, setup.settings, self, estimate_focal=not setup.calibrated, metric=metric
        )

    @abstractmethod
    def state(self, keyframe_id: int = 0) -> LocalMapState: ...

    @abstractmethod
    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None: ...

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        return None

    def relocate(self, attachment: Attachment) -> Attachment:
        return replace(attachment, world_from_local=self.state().world_from_local)

    def settle(self, deadline_s: float) -> None:
        if self._uplink:
            self._uplink.settle(deadline_s)
            self._link_updates.append(self._uplink.take_update())

    def scenery(self) -> LocalScene:
        return LocalScene(keyframes_in_local=self.keyframes.centres, anchors_in_world=self._anchors)

    def close(self) -> None:
        if self._uplink:
            self._uplink.close()
            self._link_updates.append(self._uplink.take_update())

    def _poll(self) -> LinkUpdate:
        if not self._uplink:
            return LinkUpdate()
        self._uplink.poll()
        self._link_updates.append(update := self._uplink.take_update())
        return update

    def _add_keyframe_if_due(self, frame: Input, pose: Rigid) -> int | None:
        """Make the frame a keyframe and offer it to the server, if the last is old enough. Returns its id."""
        number = self.keyframe_count
        if frame.time_s < self._keyframe_times_s.get(number - 1, -np.inf) + self._keyframe_interval_s:
            return None
        added = KeyframePoses.one(number, 0, Similarity(1.0, pose.rotation, pose.translation))
        self.keyframes = KeyframePoses.join([self.keyframes[1 - _KEPT_KEYFRAMES :], added])
        self.keyframe_count += 1
        self._keyframe_times_s[number] = frame.time_s
        self._keyframe_times_s.pop(number - _KEPT_KEYFRAMES, None)
        if self._uplink:
            self._uplink.offer(
                KeyframeImage(number, frame.time_s, frame.image.copy(), self.camera, frame.prior)
            )
        return number
