"""The filter's first state: from rest by gravity, or in motion by aligning the IMU to a short SLAM run."""

import numpy as np

from slam_client.engines.inertial.filter import DOWN, FORCE_BIAS, TURN, Filter, Motion
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.interface import Input, Setup
from slam_client.engines.slam.engine import SlamEngine
from slam_client.settings import ClientSettings
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, rotation_onto, skew
from slam_core.inertial.alignment import fit_inertial
from slam_core.inertial.model import GRAVITY, ImuRig, ImuSamples

_FORCE_BIAS_SIGMA = 0.1  # In m/s^2: that of a phone's accelerometer. Neither way of starting measures it.
_TILT_SIGMA = 0.005  # In radians, in addition to the tilt that the force bias causes.

WAITING = "the IMU has not started: hold the device still for a moment, or move it to and fro"
DISAGREEING = "camera and gyroscope disagree: check the IMU's mounting, its units and its clock"


class Initializer:
    def __init__(self, camera: Camera, rig: ImuRig, seed: int, settings: InertialSettings) -> None:
        self.hint = WAITING
        self._rig = rig
        self._settings = settings
        self._slam = SlamEngine(
            Setup(camera, ClientSettings(pace="lockstep", features=200, seed=seed), None, True)
        )
        self._still_since_s = np.inf
        self._tried_at_s = -np.inf

    def attempt(self, frame: Input, samples: ImuSamples, still: bool) -> Filter | None:
        """Take a frame, and return a filter at its time once one can be started."""
        settings = self._settings
        self._still_since_s = min(self._still_since_s, frame.time_s) if still else np.inf
        if frame.time_s - self._still_since_s >= settings.rest_s - 1e-3:
            return self._from_rest(samples, frame.time_s + self._rig.camera_delay_s)
        placed = self._slam.track(frame)
        self._slam.take_link_updates()  # They would pile up.
        is_due = frame.time_s >= self._tried_at_s + 2 * settings.start_spacing_s
        if not (placed and placed.state.has_depth and is_due):
            return None
        self._tried_at_s = frame.time_s
        return self._in_motion(self._slam.recent_path(frame.time_s - settings.max_start_s), samples)

    def _from_rest(self, samples: ImuSamples, time_s: float) -> Filter:
        _, rates, forces = samples.steps(time_s - self._settings.rest_s, time_s)
        pose = Rigid(rotation_onto(-forces.mean(axis=0), DOWN))
        motion = Motion(time_s, pose, np.zeros(3), rates.mean(axis=0), np.zeros(3))
        return self._filter(motion, speed_sigma=0.02, rate_bias_sigma=0.02)

    def _in_motion(self, path: Trajectory, samples: ImuSamples) -> Filter | None:
        settings = self._settings
        if len(path) < 2 or path.times_s[-1] - path.times_s[0] < settings.min_start_s:
            return None
        step = max(round(settings.start_spacing_s / float(np.median(np.diff(path.times_s)))), 1)
        path = path[np.arange(len(path) - 1, -1, -step)[::-1]]
        fit = fit_inertial(path, samples, self._rig)
        disagrees = (
            fit.turn_error_deg > settings.max_start_turn_error_deg
            or np.linalg.norm(fit.rate_bias) > settings.max_start_rate_bias_rad_per_s
        )
        self.hint = DISAGREEING if disagrees else WAITING
        if disagrees or not fit.scale_sigma < settings.max_start_scale_sigma:
            return None
        level = rotation_onto(fit.gravity, DOWN)
        pose = Rigid(level @ path.rotations[-1] @ self._rig.imu_from_camera.rotation.T)
        time_s = path.times_s[-1] + self._rig.camera_delay_s
        motion = Motion(time_s, pose, level @ fit.velocities[-1], fit.rate_bias, np.zeros(3))
        speed_sigma = 0.05 + 2 * fit.scale_sigma * float(np.linalg.norm(motion.velocity))
        return self._filter(motion, speed_sigma, rate_bias_sigma=0.005)

    def _filter(self, motion: Motion, speed_sigma: float, rate_bias_sigma: float) -> Filter:
        """A filter with these sigmas. Position and yaw define the local frame, and so have no error.

        Gravity's direction was measured through the unknown force bias, so tilt and bias are correlated.
        """
        others = np.repeat([1e-6, speed_sigma, rate_bias_sigma, _FORCE_BIAS_SIGMA], 3)
        state = Filter(self._rig, motion, np.array([_TILT_SIGMA, _TILT_SIGMA, 1e-6, *others]))
        coupling = np.eye(len(state.covariance))
        coupling[TURN, FORCE_BIAS] = -skew(DOWN) @ motion.local_from_imu.rotation / GRAVITY**2
        state.covariance = coupling @ state.covariance @ coupling.T
        return state
