"""IMU pre-integration between poses, as residuals of the joint optimization.

`Unknowns.extras` holds each pose's velocity, gyroscope bias and accelerometer bias, and last the gravity
vector.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats
from slam_core.estimation.terms import Residuals, Term, Unknowns
from slam_core.geometry.transforms import unrotate
from slam_core.inertial.model import GRAVITY, ImuRig
from slam_core.inertial.preintegration import Deltas

_STEP = 1e-6  # Of the forward differences.
_FORCE_BIAS_SIGMA = (
    0.2  # m/s². A prior on the first accelerometer bias, which is otherwise confused with tilt.
)
_GRAVITY_SIGMA = 1e-3  # m/s². Holds the length of gravity, and leaves its direction free.


def inertial_terms(deltas: Deltas, rig: ImuRig) -> list[Term]:
    """The whitened pre-integration residuals, and priors on gravity's length and the accelerometer bias."""
    lengths_s = deltas.lengths_s[:, None]
    count = len(deltas)
    densities = np.repeat(
        [rig.rate_noise, rig.force_noise, rig.force_noise, rig.rate_walk, rig.force_walk], 3
    )
    sigmas = densities * np.sqrt(lengths_s)
    sigmas[:, 6:9] *= lengths_s / np.sqrt(3)
    spans = np.arange(count)
    first_extra = 6 * (count + 1)

    def motion(x: Unknowns) -> Residuals:
        """The IMU's preintegrated residuals between consecutive poses.

        The Jacobians are forward differences. A residual depends on two consecutive poses only, so all even
        poses are perturbed at once, and then all odd ones.
        """
        values = _residuals(x, deltas, rig) / sigmas
        columns = []
        for start, size, stride in ((0, 6, 6), (first_extra, 9, 9)):
            jacobians = np.zeros((2, count, 15, size))
            for parity, axis in np.ndindex(2, size):
                step = np.zeros(x.width)
                step[start + stride * np.arange(parity, count + 1, 2) + axis] = _STEP
                jacobians[parity, :, :, axis] = (
                    _residuals(x.stepped(step), deltas, rig) / sigmas - values
                ) / _STEP
            columns += [
                (start + stride * (spans + end), jacobians[(spans + end) % 2, spans]) for end in (0, 1)
            ]
        by_gravity = [
            (
                _residuals(x.stepped(_STEP * np.eye(1, x.width, x.width - 3 + axis)[0]), deltas, rig) / sigmas
                - values
            )
            / _STEP
            for axis in range(3)
        ]
        return Residuals(values, [*columns, (np.full(count, x.width - 3), np.stack(by_gravity, axis=2))])

    def gravity_length(x: Unknowns) -> Residuals:
        length = np.linalg.norm(x.extras[-3:])
        return Residuals(
            np.array([[length - GRAVITY]]) / _GRAVITY_SIGMA,
            [(np.array([x.width - 3]), x.extras[None, None, -3:] / length / _GRAVITY_SIGMA)],
        )

    def small_bias(x: Unknowns) -> Residuals:
        return Residuals(
            x.extras[None, 6:9] / _FORCE_BIAS_SIGMA,
            [(np.array([first_extra + 6]), np.eye(3)[None] / _FORCE_BIAS_SIGMA)],
        )

    return [motion, gravity_length, small_bias]


def _residuals(x: Unknowns, deltas: Deltas, rig: ImuRig) -> Floats:
    """(n - 1, 15): the errors of rotation, velocity and position, and the changes of the two biases."""
    camera_from_imu = rig.imu_from_camera.inverse()
    lengths_s = deltas.lengths_s[:, None]
    rotations = x.rotations @ camera_from_imu.rotation
    positions = x.centres + x.rotations @ camera_from_imu.translation
    states = x.extras[:-3].reshape(-1, 9)
    gravity = x.extras[-3:]
    velocities = states[:, :3]
    turns, speeds, shifts = deltas.corrected(states[:-1, 3:])
    rotation_errors = Rotation.from_matrix(
        (rotations[:-1] @ turns).transpose(0, 2, 1) @ rotations[1:], assume_valid=True
    ).as_rotvec()
    velocity_errors = unrotate(rotations[:-1], np.diff(velocities, axis=0) - gravity * lengths_s) - speeds
    position_errors = (
        unrotate(
            rotations[:-1],
            np.diff(positions, axis=0) - (velocities[:-1] + gravity * lengths_s / 2) * lengths_s,
        )
        - shifts
    )
    return np.hstack([rotation_errors, velocity_errors, position_errors, np.diff(states[:, 3:], axis=0)])
