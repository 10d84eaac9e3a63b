"""The keyframes of an engine that keeps no map, as the link needs to see them."""

from slam_client.engine import Input
from slam_client.exchange import KeyframePoses
from slam_client.link.uplink import Picture
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity

_KEPT = 64
_INTERVAL_S = 0.25


class KeyframeLog:
    def __init__(self) -> None:
        self.poses, self.count = KeyframePoses.none(), 0
        self.times_s: dict[int, float] = {}
        self._last_s = -float("inf")

    def is_due(self, time_s: float) -> bool:
        return time_s >= self._last_s + _INTERVAL_S

    def add(self, frame: Input, camera: Camera, pose: Rigid, local_map: int = 0) -> Picture:
        number, self._last_s = self.count, frame.time_s
        added = KeyframePoses.one(number, local_map, Similarity(1.0, pose.rotation, pose.translation))
        self.poses = KeyframePoses.join([self.poses[1 - _KEPT :], added])
        self.count = number + 1
        self.times_s[number] = frame.time_s
        self.times_s.pop(number - _KEPT, None)
        return Picture(number, frame.time_s, frame.image.copy(), camera, frame.prior)
