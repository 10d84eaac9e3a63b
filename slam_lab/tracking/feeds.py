"""The ways to track a recording. Each opens its kind of session, and gives it what it needs per frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

from slam_client.odometry import Axes, OdometrySession
from slam_client.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.progress import Progress
from slam_core.readers.poses import read_trajectory
from slam_core.recordings.recording import Recording
from slam_core.recordings.sources import is_stray_scan
from slam_core.trajectory import Trajectory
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


@dataclass(frozen=True)
class OdometryFeed:
    poses: Trajectory
    axes: Axes
    metric: bool

    def open(
        self, camera: Camera, server: Server | None, settings: ClientSettings, calibrated: bool
    ) -> tuple[Session, Step]:
        if server is None:
            raise InputError("odometry is corrected by a server's answers: give --server")
        session = OdometrySession(
            camera, server, settings, axes=self.axes, metric=self.metric, calibrated=calibrated
        )
        return session, lambda image, time_s, prior: session.track_with(
            image, time_s, self.poses.at(time_s), prior
        )


def _odometry_feed(path: Path, recording: Recording, axes: Axes, metric: bool) -> OdometryFeed:
    poses, first_s = read_trajectory(path), next(iter(recording)).time_s
    if not poses.times_s[0] - (recording.length or 0) / 10 <= first_s <= poses.times_s[-1]:
        raise InputError(
            f"{path} spans {poses.times_s[0]:.3f} to {poses.times_s[-1]:.3f} s, and the frames start at "
            f"{first_s:.3f} s: give both the same clock"
        )
    return OdometryFeed(poses, axes, metric)


@dataclass(frozen=True)
class FeedOptions:
    odometry: Path | None = None
    axes: Axes = "opencv"
    metric: bool = True

    def choose(self, source: str, recording: Recording, has_server: bool, progress: Progress) -> Feed:
        if self.odometry:
            return _odometry_feed(self.odometry, recording, self.axes, self.metric)
        if has_server and is_stray_scan(Path(source)):
            progress.note("using the scan's own odometry. To use our tracker, give its rgb.mp4 as the source")
            return _odometry_feed(Path(source) / "odometry.csv", recording, "opencv", metric=True)
        return CameraFeed()
