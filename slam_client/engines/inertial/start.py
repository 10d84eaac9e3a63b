"""The filter's first state: from rest by gravity, or in motion by aligning the IMU to a short SLAM run."""

from __future__ import annotations

import numpy as np

from slam_client.engines.inertial.filter import DOWN, FORCE_BIAS, TURN, Filter, Motion
from slam_client.engines.interface import Input, Setup
from slam_client.engines.slam.engine import SlamEngine
from slam_client.settings import ClientSettings
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, rotation_onto, skew
from slam_core.inertial.alignment import fit_inertial
from slam_core.inertial.model import GRAVITY, ImuRig, ImuSamples

STILL_PX_PER_S = 12.0
_REST_S = 0.2
_MOVING_S, _LONGEST_S, _SPACING_S = 1.2, 4.0, 0.15
_MAX_SCALE_SIGMA, _MAX_TURN_ERROR_DEG = 0.08, 1.0
_FORCE_BIAS_SIGMA = 0.1
_TILT_SIGMA = 0.005  # Beside the tilt that the force bias causes.

WAITING = "the IMU has not started: hold the device still for a moment, or move it to and fro"
DISAGREEING = "camera and gyroscope disagree: check the IMU's mounting, its units and its clock"


class Initializer:
    def __init__(self, camera: Camera, rig: ImuRig, seed: int) -> None:
        self._rig, self.hint = rig, WAITING
        self._slam = SlamEngine(
            Setup(camera, ClientSettings(pace="lockstep", features=200, seed=seed), None, True)
        )
        self._still_since_s = np.inf
        self._tried_at_s = -np.inf

    def attempt(self, frame: Input, samples: ImuSamples, still: bool) -> Filter | None:
        self._still_since_s = min(self._still_since_s, frame.time_s) if still else np.inf
        if frame.time_s - self._still_since_s >= _REST_S - 1e-3:
            return self._from_rest(samples, frame.time_s + self._rig.camera_delay_s)
        placed = self._slam.track(frame)
        if not (placed and placed.state.has_depth) or frame.time_s < self._tried_at_s + 2 * _SPACING_S:
            return None
        self._tried_at_s = frame.time_s
        return self._in_motion(self._slam.recent_path(frame.time_s - _LONGEST_S), samples)

    def _from_rest(self, samples: ImuSamples, time_s: float) -> Filter:
        _, rates, forces = samples.steps(time_s - _REST_S, time_s)
        pose = Rigid(rotation_onto(-forces.mean(axis=0), DOWN))
        return self._filter(Motion(time_s, pose, np.zeros(3), rates.mean(axis=0), np.zeros(3)), 0.02, 0.02)

    def _in_motion(self, path: Trajectory, samples: ImuSamples) -> Filter | None:
        if len(path) < 2 or path.times_s[-1] - path.times_s[0] < _MOVING_S:
            return None
        step = max(round(_SPACING_S / float(np.median(np.diff(path.times_s)))), 1)
        path = path[np.arange(len(path) - 1, -1, -step)[::-1]]
        fit = fit_inertial(path, samples, self._rig)
        self.hint = (
            DISAGREEING
            if fit.turn_error_deg > _MAX_TURN_ERROR_DEG or np.linalg.norm(fit.rate_bias) > 0.3
            else WAITING
        )
        if self.hint == DISAGREEING or not fit.scale_sigma < _MAX_SCALE_SIGMA:
            return None
        level = rotation_onto(fit.gravity, DOWN)
        pose = Rigid(level @ path.rotations[-1] @ self._rig.imu_from_camera.rotation.T)
        motion = Motion(
            path.times_s[-1] + self._rig.camera_delay_s,
            pose,
            level @ fit.velocities[-1],
            fit.rate_bias,
            np.zeros(3),
        )
        return self._filter(
            motion, 0.05 + 2 * fit.scale_sigma * float(np.linalg.norm(motion.velocity)), 0.005
        )

    def _filter(self, motion: Motion, speed: float, rate_bias: float) -> Filter:
        """A filter with these sigmas. Position and yaw define the local frame, and so have no error.

        The vertical was measured through the unknown force bias, so the two err together.
        """
        sigmas = [_TILT_SIGMA, _TILT_SIGMA, 1e-6, *np.repeat([1e-6, speed, rate_bias, _FORCE_BIAS_SIGMA], 3)]
        state = Filter(self._rig, motion, np.array(sigmas))
        coupling = np.eye(len(state.covariance))
        coupling[TURN, FORCE_BIAS] = -skew(DOWN) @ motion.local_from_imu.rotation / GRAVITY**2
        state.covariance = coupling @ state.covariance @ coupling.T
        return state
