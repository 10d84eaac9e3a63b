"""What a session needs of a way of tracking, whether by the camera, an IMU or another's odometry."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from slam_client.link.updates import LinkUpdate
from slam_client.settings import ClientSettings
from slam_client.sparse_map import LocalMapState
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation
from slam_core.wire.channels import Server
from slam_core.wire.messages import Prior


@dataclass(frozen=True)
class Setup:
    """What an engine is started with."""

    camera: Camera
    settings: ClientSettings
    server: Server | None
    calibrated: bool


@dataclass(frozen=True, eq=False)
class Input:
    image: Image
    """Grey, of the engine's camera's size."""
    time_s: float
    prior: Prior
    odometry: Rigid | None = None
    """The pose that another tracker, or the sensors, give."""


@dataclass(frozen=True, eq=False)
class Placement:
    """One frame in a local map."""

    local_map: int
    state: LocalMapState
    local_from_camera: Rigid | None
    """None while an engine is starting, and has not even an orientation."""
    local_from_previous: Rigid | None
    """The frame before, as it is now believed to have been. Corrections show as a change in it."""
    inliers: int
    uncertainty: Uncertainty | None = None
    """Of the pose in the world if the state places it there, and else in the local frame."""


@dataclass(frozen=True, eq=False)
class FinalPose:
    time_s: float
    local_map: int
    local_from_camera: Rigid
    world_from_camera: Rigid | None


@dataclass(frozen=True, eq=False)
class LocalScene:
    """What there is to draw."""

    points_in_local: Floats = field(default_factory=lambda: np.empty((0, 3)))
    keyframes_in_local: Floats = field(default_factory=lambda: np.empty((0, 3)))
    anchors_in_world: Floats = field(default_factory=lambda: np.empty((0, 3)))


class Engine(Protocol):
    other_cpu_s: float
    """Processor time in other processes. Known after `finish`."""

    @property
    def keyframe_count(self) -> int: ...

    @property
    def camera(self) -> Camera: ...

    def track(self, frame: Input) -> Placement | None:
        """None while lost."""

    def take_link_updates(self) -> list[LinkUpdate]: ...

    def annotate(self, annotation: Annotation) -> None: ...

    def scenery(self) -> LocalScene: ...

    def finish(self) -> list[FinalPose]: ...

    def close(self) -> None: ...
