"""What a session needs of an engine, which tracks by the camera, an IMU, a mesh or a device's odometry."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from slam_client.link.updates import LinkUpdate
from slam_client.settings import ClientSettings
from slam_client.sparse_map import LocalMapState
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.channels import Server
from slam_core.wire.messages import Prior


@dataclass(frozen=True)
class Setup:
    """What an engine is started with."""

    camera: Camera
    settings: ClientSettings
    server: Server | None
    calibrated: bool
    source_width: int | None = None
    """The frames' width before they were shrunk to `camera`. Messages give focal lengths at that size."""


@dataclass(frozen=True, eq=False)
class Input:
    image: Image
    """Grey, and of the size of the engine's camera."""
    time_s: float
    prior: Prior
    odometry: Rigid | None = None
    """The pose according to another tracker, or to GPS and attitude sensors."""


@dataclass(frozen=True, eq=False)
class Attachment:
    """Ties the frame in which content was placed to a keyframe, so that the content moves with the map.

    The "placed" frame is a local frame as it was at one estimate. Merging maps, closing a loop or
    restarting under a new focal length all change it. `Engine.relocate` brings the last three fields
    up to date. The default suits an engine whose one local frame never changes.
    """

    keyframe_id: int = 0
    placed_from_keyframe: Similarity = Similarity()
    local_map: int = 0
    local_from_placed: Similarity = Similarity()
    world_from_local: Similarity | None = None


@dataclass(frozen=True, eq=False)
class Placement:
    """One frame in a local map."""

    local_map: int
    state: LocalMapState
    local_from_camera: Rigid | None
    """None while an engine is starting, and does not even have an orientation."""
    local_from_previous: Rigid | None
    """The previous frame's pose under the present map. It differs from the reported one by any correction."""
    inliers: int
    uncertainty: Uncertainty | None = None
    """That of the pose in the world if `state` has a `world_from_local`, and else in the local frame."""
    attachment: Attachment = Attachment()


@dataclass(frozen=True, eq=False)
class FinalPose:
    time_s: float
    local_map: int
    local_from_camera: Rigid
    world_from_camera: Rigid | None


@dataclass(frozen=True, eq=False)
class LocalScene:
    """The engine's map, for drawing."""

    points_in_local: Floats = field(default_factory=lambda: np.empty((0, 3)))
    keyframes_in_local: Floats = field(default_factory=lambda: np.empty((0, 3)))
    anchors_in_world: Floats = field(default_factory=lambda: np.empty((0, 3)))


class Engine(ABC):
    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        """The intrinsics that poses are under: the given ones, refined while running."""
        self.keyframe_count = 0
        self.other_cpu_s = 0.0
        """Processor time in other processes. Known after `finish`."""
        self._link_updates: list[LinkUpdate] = []

    def take_link_updates(self) -> list[LinkUpdate]:
        """What has happened since the last call. There is at least one whenever the map has changed."""
        updates = self._link_updates
        self._link_updates = []
        return updates

    @abstractmethod
    def track(self, frame: Input) -> Placement | None:
        """None while tracking is lost."""

    @abstractmethod
    def relocate(self, attachment: Attachment) -> Attachment:
        """The attachment under the present map. Unchanged if its keyframe has been forgotten."""

    @abstractmethod
    def settle(self, deadline_s: float) -> None:
        """Wait for the fixes that past frames may still get, until a deadline on the monotonic clock."""

    @abstractmethod
    def scenery(self) -> LocalScene: ...

    @abstractmethod
    def finish(self) -> list[FinalPose]:
        """Close the link, and return every tracked frame's best pose."""

    @abstractmethod
    def close(self) -> None: ...
