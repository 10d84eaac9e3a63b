"""The ways to track a recording. Each opens its kind of session, and gives it what it needs per frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from slam_client.engines.interface import Setup
from slam_client.engines.mesh.priors import read_sensed_poses
from slam_client.sessions.inertial import InertialSession
from slam_client.sessions.mesh import MeshSession
from slam_client.sessions.odometry import OWN_FROM_CAMERA, Axes, OdometrySession
from slam_client.sessions.session import Estimate, Session
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.maps.manifest import read_manifest
from slam_core.runtime.progress import Progress
from slam_core.wire.messages import Prior
from slam_io.inertial.logs import load_imu
from slam_io.recordings.posed import poses_for
from slam_io.recordings.recording import Recording
from slam_io.recordings.sensors import SensorLogs

_IMU_LEAD_S = 0.03  # A live IMU is ahead of the camera by about this.

Step = Callable[[Image, float, Prior], Estimate]
"""Tracks one frame, given its image, time and prior."""
FocalEstimator = Callable[[Recording, Path, Callable[[float], Rigid | None], Progress], float]


def _open_slam(setup: Setup) -> tuple[Session, Step]:
    session = Session(setup.camera, setup.server, setup.settings, calibrated=setup.calibrated)
    return session, session.track


@dataclass(frozen=True)
class Feed:
    """A way of tracking. By default it uses the camera alone."""

    open: Callable[[Setup], tuple[Session, Step]] = _open_slam
    metric: bool = False
    """Whether the local frame is in metres."""
    colour: bool = False
    """Whether frames are needed in colour."""


@dataclass(frozen=True)
class FeedOptions:
    """The flags of `anchorslam track` that choose a way of tracking."""

    odometry: Path | None = None
    axes: Axes = "opencv"
    metric: bool = True
    imu: bool = False
    imu_file: Path | None = None
    imu_calibrations: Sequence[Path] = ()
    mesh: Path | None = None
    prior: Path | None = None
    prior_sigmas: Sequence[float] | None = None
    logs: SensorLogs = field(default_factory=SensorLogs)
    estimate_focal: FocalEstimator | None = None
    """Finds an uncalibrated camera's focal factor in a mesh's map, as there is no server to ask."""

    def choose(self, source: str, recording: Recording, has_server: bool, progress: Progress) -> Feed:
        if sum(map(bool, (self.odometry, self.imu or self.imu_file, self.mesh))) > 1:
            raise InputError("--odometry, --imu and --mesh are different ways of tracking: give one of them")
        if self.mesh or self.prior:
            if has_server or not (self.mesh and self.prior):
                raise InputError("--mesh and --prior go together, and need no --server: give just those two")
            return self._mesh_feed(self.mesh, self.prior, recording, progress)
        if self.imu or self.imu_file:
            calibrations, offset_s = self.imu_calibrations, self.logs.offset_s
            return _inertial(*load_imu(source, recording, self.imu_file, calibrations, progress, offset_s))
        if self.odometry:
            poses = poses_for(self.odometry, recording, progress, OWN_FROM_CAMERA[self.axes])
            first_s = next(iter(recording)).time_s
            if not poses.times_s[0] - (recording.length or 0) / 10 <= first_s <= poses.times_s[-1]:
                raise InputError(
                    f"{self.odometry} spans {poses.times_s[0]:.3f} to {poses.times_s[-1]:.3f} s, "
                    f"and the frames start at {first_s:.3f} s: give both the same clock"
                )
            return _odometry(poses, self.metric)
        if has_server and recording.odometry is not None:
            progress.note(
                "using the capture's own poses as odometry. "
                "To use our tracker, give its video or its images as the source"
            )
            return _odometry(recording.odometry, recording.poses_metric)
        return Feed()

    def _mesh_feed(self, mesh: Path, prior: Path, recording: Recording, progress: Progress) -> Feed:
        frame = read_manifest(mesh).frame
        priors = read_sensed_poses(prior, recording, frame, self.logs, self.prior_sigmas, progress)
        focal_factor = 1.0
        if self.estimate_focal and not recording.calibrated:
            focal_factor = self.estimate_focal(recording, mesh, priors.at, progress)

        def start(setup: Setup) -> tuple[Session, Step]:
            camera = setup.camera.zoomed(focal_factor)
            session = MeshSession(
                camera, mesh, setup.settings, prior_sigma_m=priors.sigma_m, prior_sigma_deg=priors.sigma_deg
            )
            return session, lambda image, time_s, prior: session.track_near(image, time_s, priors.at(time_s))

        return Feed(start, metric=True, colour=True)


def _odometry(poses: Trajectory, metric: bool) -> Feed:
    def start(setup: Setup) -> tuple[Session, Step]:
        if setup.server is None:
            raise InputError("odometry is corrected by a server's answers: give --server")
        session = OdometrySession(
            setup.camera, setup.server, setup.settings, metric=metric, calibrated=setup.calibrated
        )
        return session, lambda image, t, prior: session.track_with(image, t, poses.at(t), prior)

    return Feed(start, metric)


def _inertial(samples: ImuSamples, rig: ImuRig) -> Feed:
    def start(setup: Setup) -> tuple[Session, Step]:
        if not setup.calibrated:
            raise InputError("an IMU can be fused only with a calibrated camera: give --camera")
        session = InertialSession(setup.camera, rig, setup.server, setup.settings)
        given = 0

        def step(image: Image, time_s: float, prior: Prior) -> Estimate:
            nonlocal given
            fresh = samples[
                given : np.searchsorted(samples.times_s, time_s + rig.camera_delay_s + _IMU_LEAD_S)
            ]
            given += len(fresh)
            session.add_imu(fresh.times_s, fresh.rates, fresh.forces)
            return session.track(image, time_s, prior)

        return session, step

    return Feed(start, metric=True)
