"""The state of a multi-state constraint Kalman filter (Mourikis and Roumeliotis 2007).

Errors are right-invariant (Barrau and Bonnabel 2017): a turn a and a shift b act on the whole
local frame, so that R = Exp(a) R^, v = Exp(a) v^ + dv and p = Exp(a) p^ + b. The four directions
that nothing can observe, yaw and position, are then the same for every estimate. So the Jacobians
are consistent wherever they are evaluated, and no first estimates have to be kept.

The error state is: turn, shift, speed, rate bias and force bias of the IMU; the camera's delay;
turn and shift of `local_from_world`; the centroid of the camera's path; and turn and shift of each
cloned camera pose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from slam_core.arrays import Floats, Ints
from slam_core.geometry.transforms import Rigid, rotation_exp, skew
from slam_core.inertial.model import GRAVITY, ImuRig, ImuSamples

TURN, SHIFT, SPEED, RATE_BIAS, FORCE_BIAS = (slice(start, start + 3) for start in range(0, 15, 3))
DELAY, WORLD, CENTROID, CLONES = 15, slice(16, 22), slice(22, 25), 25
DOWN = np.array([0, 0, -GRAVITY])

_DELAY_SIGMA_S = 0.01  # The prior on the camera's delay: a third of a frame.
_CENTROID_CLONES = 600  # The centroid is a moving average over so many clones, about a minute.
_UNKNOWN_WORLD = np.diag([0.3**2] * 3 + [10.0**2] * 3)  # 0.3 rad and 10 m: far wider than any fix's error.


@dataclass(frozen=True, eq=False)
class Motion:
    """The IMU at one time of its own clock, in a local frame with z up."""

    time_s: float
    local_from_imu: Rigid
    velocity: Floats
    rate_bias: Floats
    force_bias: Floats

    def stepped(self, dt: float, rate: Floats, force: Floats) -> Motion:
        half = rotation_exp((rate - self.rate_bias) * dt / 2)
        middle = self.local_from_imu.rotation @ half
        gained = (middle @ (force - self.force_bias) + DOWN) * dt
        pose = Rigid(middle @ half, self.local_from_imu.translation + (self.velocity + gained / 2) * dt)
        return Motion(self.time_s + dt, pose, self.velocity + gained, self.rate_bias, self.force_bias)

    def advanced(self, samples: ImuSamples, time_s: float) -> Motion:
        motion = self
        for step in zip(*samples.steps(self.time_s, time_s), strict=True):
            motion = motion.stepped(*step)
        return motion


class Filter:
    def __init__(self, rig: ImuRig, motion: Motion, sigmas: Floats) -> None:
        """`sigmas` are those of the first fifteen errors: turn, shift, speed and the two biases."""
        self.rig = rig
        self.motion = motion
        self.delay_s = rig.camera_delay_s
        self.local_from_world: Rigid | None = None
        self.clones: dict[int, Rigid] = {}
        self.covariance = np.diag(np.concatenate([sigmas, [_DELAY_SIGMA_S], np.zeros(9)]) ** 2)
        self.output_shift = np.zeros(3)
        """Added to positions for output, so that corrections leave the path's centroid where it was.

        A correction of the scale stretches the path from its start, and would move a distant camera
        far. About the centroid it moves least against the poses that were already given out.
        """
        self._cloned = 0
        self._rate = np.zeros(3)
        self._densities = np.repeat([rig.rate_noise, rig.force_noise, rig.rate_walk, rig.force_walk], 3) ** 2

    @property
    def local_from_camera(self) -> Rigid:
        return self.motion.local_from_imu @ self.rig.imu_from_camera

    def shifted_for_output(self, local_from_other: Rigid) -> Rigid:
        """A transform into the filter's frame, as one into the local frame that the user sees."""
        return Rigid(local_from_other.rotation, local_from_other.translation + self.output_shift)

    def column(self, clone: int) -> int:
        """The first of a clone's six columns."""
        return CLONES + 6 * list(self.clones).index(clone)

    def pose_sigmas(self) -> tuple[float, float]:
        """The sigmas of the camera's position and of its orientation in degrees.

        They are in the world, or before any fix relative to the centroid of the path so far.
        """
        by_pose = np.vstack([position_jacobian(self.local_from_camera.translation), np.eye(3, 6)])
        jacobian = np.zeros((6, CLONES))
        jacobian[:, :6] = by_pose
        if self.local_from_world:
            jacobian[:, WORLD] = -by_pose
        else:
            jacobian[:3, CENTROID] = -np.eye(3)
        variances = np.abs(np.diag(jacobian @ self.covariance[:CLONES, :CLONES] @ jacobian.T))
        return float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum())))

    def propagate(self, samples: ImuSamples, frame_time_s: float) -> None:
        """Integrate the IMU up to a frame. With g the gravity, and the noises entering as the biases do:

        a' = -R bg,    dv' = [g] a - [v] R bg - R ba,    b' = dv - [p] R bg.
        """
        transition = np.eye(15)
        noise = np.zeros((15, 15))
        change = np.zeros((15, 15))
        change[SPEED, TURN] = skew(DOWN)
        change[SHIFT, SPEED] = np.eye(3)
        inputs = np.eye(15, 12, -3) * (np.arange(12) >= 6)
        for dt, rate, force in zip(
            *samples.steps(self.motion.time_s, frame_time_s + self.delay_s), strict=True
        ):
            pose = self.motion.local_from_imu
            self._rate = rate - self.motion.rate_bias
            change[TURN, RATE_BIAS] = change[SPEED, FORCE_BIAS] = -pose.rotation
            change[3:9, RATE_BIAS] = (
                -skew(np.array([pose.translation, self.motion.velocity])).reshape(6, 3) @ pose.rotation
            )
            inputs[:9, :6] = change[:9, 9:]
            step = np.eye(15) + change * dt + change @ change * (dt * dt / 2)
            transition = step @ transition
            noise = step @ noise @ step.T + inputs * (self._densities * dt) @ inputs.T
            self.motion = self.motion.stepped(dt, rate, force)
        self.covariance[:15] = transition @ self.covariance[:15]
        self.covariance[:, :15] = self.covariance[:, :15] @ transition.T
        self.covariance[:15, :15] += noise

    def clone(self, number: int) -> None:
        """Add the present camera pose to the state.

        It shares the IMU's invariant error, plus its motion during the error in the delay.
        """
        self._extend_centroid()
        pose = self.motion.local_from_imu
        jacobian = np.eye(6, len(self.covariance))
        turning = pose.rotation @ self._rate
        jacobian[:, DELAY] = *turning, *(self.motion.velocity - np.cross(turning, pose.translation))
        shared = jacobian @ self.covariance
        self.covariance = np.block([[self.covariance, shared.T], [shared, shared @ jacobian.T]])
        self.clones[number] = self.local_from_camera

    def _extend_centroid(self) -> None:
        """Average the present position into the centroid, whose error is a plain difference."""
        self._cloned += 1
        share = 1 / min(self._cloned, _CENTROID_CLONES)
        jacobian = np.zeros((3, CLONES))
        jacobian[:, :6] = share * position_jacobian(self.local_from_camera.translation)
        jacobian[:, CENTROID] = (1 - share) * np.eye(3)
        self.covariance[CENTROID] = jacobian @ self.covariance[:CLONES]
        self.covariance[:, CENTROID] = self.covariance[:, :CLONES] @ jacobian.T

    def marginalize(self, clone: int) -> None:
        """Remove a clone from the state."""
        kept = np.delete(np.arange(len(self.covariance)), self.column(clone) + np.arange(6))
        self.covariance = self.covariance[np.ix_(kept, kept)]
        del self.clones[clone]

    def place_world(self, local_from_world: Rigid) -> None:
        """Reset `local_from_world` to a vague guess. The matches that gave it then enter as an update."""
        self.local_from_world = local_from_world
        self.covariance[WORLD] = self.covariance[:, WORLD] = 0
        self.covariance[WORLD, WORLD] = _UNKNOWN_WORLD

    def update(self, jacobian: Floats, residuals: Floats, columns: Ints) -> None:
        """The Kalman update, for measurements of unit noise that depend on these columns of the state.

        With more rows than columns, a QR decomposition first compresses them without loss.
        """
        if len(jacobian) > len(columns):
            triangle = np.asarray(np.linalg.qr(np.column_stack([jacobian, residuals]), mode="r"))
            folded = triangle[: len(columns)]
            jacobian, residuals = folded[:, :-1], folded[:, -1]
        shared = jacobian @ self.covariance[columns]
        gain = cho_solve(cho_factor(shared[:, columns] @ jacobian.T + np.eye(len(jacobian))), shared).T
        self.covariance -= gain @ shared
        self.covariance = (self.covariance + self.covariance.T) / 2
        self._correct(gain @ residuals)

    def _correct(self, error: Floats) -> None:
        motion = self.motion
        change = _change(error[:6])
        self.motion = replace(
            motion,
            local_from_imu=change @ motion.local_from_imu,
            velocity=change.rotation @ motion.velocity + error[SPEED],
            rate_bias=motion.rate_bias + error[RATE_BIAS],
            force_bias=motion.force_bias + error[FORCE_BIAS],
        )
        self.delay_s += error[DELAY]
        self.output_shift = self.output_shift - error[CENTROID]
        self.local_from_world = self.local_from_world and _change(error[WORLD]) @ self.local_from_world
        errors = error[CLONES:].reshape(-1, 6)
        self.clones = {
            number: _change(own) @ pose
            for (number, pose), own in zip(self.clones.items(), errors, strict=True)
        }


def position_jacobian(position: Floats) -> Floats:
    """The derivative (3, 6) of a position by its pose's invariant error."""
    return np.hstack([-skew(position), np.eye(3)])


def _change(error: Floats) -> Rigid:
    return Rigid(rotation_exp(error[:3]), error[3:])
