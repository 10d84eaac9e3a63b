"""A session that fuses the camera with an IMU. Its local frame is in metres, with z up."""

import numpy as np
from numpy.typing import ArrayLike

from slam_client.engines.inertial.engine import InertialEngine
from slam_client.engines.interface import Engine, Setup
from slam_client.sessions.session import Session
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.wire.channels import Server


class InertialSession(Session):
    """A visual-inertial session. Give it the IMU's samples up to just past each frame, then the frame."""

    def __init__(
        self,
        camera: Camera,
        rig: ImuRig,
        server: Server | str | None = None,
        settings: ClientSettings | None = None,
    ) -> None:
        self._rig = rig
        super().__init__(camera, server, settings)

    def _start(self, setup: Setup) -> Engine:
        self._inertial = InertialEngine(setup, self._rig)
        return self._inertial

    def add_imu(self, times_s: ArrayLike, rates: ArrayLike, forces: ArrayLike) -> None:
        """Add one sample or many: radians a second, and specific force in m/s^2."""
        samples = ImuSamples(
            np.array(times_s, float).ravel(), *(np.array(v, float).reshape(-1, 3) for v in (rates, forces))
        )
        rising = (np.diff(np.append(self._inertial.samples.times_s[-1:], samples.times_s)) >= 0).all()
        complete = all(len(c) == len(samples) and np.isfinite(c).all() for c in vars(samples).values())
        if not (rising and complete):
            raise InputError(
                "the IMU samples are not usable: give rising times, each with a finite rate and force"
            )
        self._inertial.add(samples)

    def predict(self, time_s: float) -> Rigid | None:
        """The camera's pose at any time from the last frame up to the newest IMU sample.

        It is in the same frame as the last estimate's, and None before there is one.
        """
        return self._inertial.predict(time_s)
