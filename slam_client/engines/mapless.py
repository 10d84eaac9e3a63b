"""What the engines that keep no map share: their keyframes, and the link that those go over."""

from abc import ABC, abstractmethod

import numpy as np

from slam_client.engines.interface import Input, LocalScene, Setup
from slam_client.link.updates import LinkUpdate
from slam_client.link.uplink import KeyframeImage, Uplink
from slam_client.sparse_map import KeyframePoses, LocalMapState
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation
from slam_core.wire.messages import KeyframeAnswer

_KEPT = 64
_INTERVAL_S = 0.25


class KeyframeLog:
    def __init__(self) -> None:
        self.poses, self.count = KeyframePoses.none(), 0
        self.times_s: dict[int, float] = {}
        self._last_s = -float("inf")

    def is_due(self, time_s: float) -> bool:
        return time_s >= self._last_s + _INTERVAL_S

    def add(self, frame: Input, camera: Camera, pose: Rigid, local_map: int = 0) -> KeyframeImage:
        number, self._last_s = self.count, frame.time_s
        added = KeyframePoses.one(number, local_map, Similarity(1.0, pose.rotation, pose.translation))
        self.poses = KeyframePoses.join([self.poses[1 - _KEPT :], added])
        self.count = number + 1
        self.times_s[number] = frame.time_s
        self.times_s.pop(number - _KEPT, None)
        return KeyframeImage(number, frame.time_s, frame.image.copy(), camera, frame.prior)


class MaplessEngine(ABC):
    def __init__(self, setup: Setup, metric: bool) -> None:
        """Connects, so the subclass must by now be ready for `state`."""
        self.camera, self.other_cpu_s = setup.camera, 0.0
        self._log = KeyframeLog()
        self._link_updates: list[LinkUpdate] = []
        self._anchors = np.empty((0, 3))
        self._uplink: Uplink | None = None
        if setup.server:
            unknown = not setup.calibrated
            self._uplink = Uplink(setup.server, setup.settings, estimate_focal=unknown, metric=metric)
            self._uplink.await_connection(self)

    @abstractmethod
    def state(self, keyframe_id: int = 0) -> LocalMapState: ...

    @abstractmethod
    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None: ...

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        return None

    @property
    def keyframe_count(self) -> int:
        return self._log.count

    @property
    def keyframes(self) -> KeyframePoses:
        return self._log.poses

    def take_link_updates(self) -> list[LinkUpdate]:
        link_update, self._link_updates = self._link_updates, []
        return link_update

    def annotate(self, annotation: Annotation) -> None:
        if self._uplink:
            self._uplink.annotate(annotation)

    def scenery(self) -> LocalScene:
        return LocalScene(keyframes_in_local=self.keyframes.centres, anchors_in_world=self._anchors)

    def close(self) -> None:
        if self._uplink:
            self._uplink.close(self)
            self._link_updates.append(self._uplink.take_link_updates())
