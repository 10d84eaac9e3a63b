"""A session that takes its local poses from the device's own tracker."""

from typing import Literal

import numpy as np

from slam_client.engines.interface import Engine, Input, Setup
from slam_client.engines.odometry.engine import OdometryEngine
from slam_client.sessions.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.wire.channels import Server
from slam_core.wire.messages import Prior

Axes = Literal["opencv", "opengl", "ros"]

OWN_FROM_CAMERA = {
    "opencv": Rigid(),
    "opengl": Rigid(np.diag([1.0, -1.0, -1.0])),  # ARKit and ARCore: x right, y up, looking along -z.
    "ros": Rigid(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])),  # x forward, y left, z up.
}


class OdometrySession(Session):
    """A session for a device that tracks itself. Give `track_with` each frame and its pose."""

    def __init__(
        self,
        camera: Camera,
        server: Server | str,
        settings: ClientSettings | None = None,
        *,
        axes: Axes = "opencv",
        metric: bool = True,
        calibrated: bool = True,
    ) -> None:
        """`axes` names the camera convention of the poses. Their world frame is arbitrary."""
        if not server:
            raise InputError("odometry is corrected by a server's answers: give one")
        if axes not in OWN_FROM_CAMERA:
            raise InputError(f"there are no axes {axes!r}: choose from {', '.join(OWN_FROM_CAMERA)}")
        self._own_from_camera = OWN_FROM_CAMERA[axes]
        self._metric = metric
        super().__init__(camera, server, settings, calibrated=calibrated)

    def _start(self, setup: Setup) -> Engine:
        return OdometryEngine(setup, self._metric)

    def track_with(
        self, image: Image, time_s: float, pose: Rigid | None, prior: Prior | None = None
    ) -> Estimate:
        """Track one frame with the device's `pose`, which is None while the device has lost track."""
        if pose and not (
            np.isfinite(pose.matrix).all()
            and np.allclose(pose.rotation @ pose.rotation.T, np.eye(3), atol=1e-3)
        ):
            raise InputError("the pose is not rigid: give a finite rotation and translation")
        odometry = pose and pose @ self._own_from_camera
        return self._track(Input(self._checked(image, time_s), time_s, prior or Prior(), odometry))
