"""The ways to track a recording. Each opens its kind of session, and gives it what it needs per frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from slam_client.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.wire.channels import Server
from slam_core.wire.messages import Prior

Step = Callable[[Image, float, Prior], Estimate]


class Feed(Protocol):
    @property
    def metric(self) -> bool:
        """Whether its local frame is in metres."""

    def open(
        self, camera: Camera, server: Server | None, settings: ClientSettings, calibrated: bool
    ) -> tuple[Session, Step]: ...


@dataclass(frozen=True)
class CameraFeed:
    metric: ClassVar[bool] = False

    def open(
        self, camera: Camera, server: Server | None, settings: ClientSettings, calibrated: bool
    ) -> tuple[Session, Step]:
        session = Session(camera, server, settings, calibrated=calibrated)
        return session, session.track
