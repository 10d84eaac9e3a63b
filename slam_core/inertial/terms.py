"""IMU pre-integration between poses, as residuals of a bundle adjustment.

`Unknowns.extras` holds each pose's velocity, gyroscope bias and accelerometer bias, and last the gravity
vector.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.terms import Residuals, Term, Unknowns
from slam_core.geometry.transforms import unrotate
from slam_core.inertial.model import GRAVITY, ImuRig
from slam_core.inertial.preintegration import Deltas

_STEP = 1e-6  # Of the forward differences.
_FORCE_BIAS_SIGMA = 0.2  # m/s². A prior on the first accelerometer bias, which is easily confused with tilt.
_GRAVITY_SIGMA = 1e-3  # m/s². Holds the length of gravity, and leaves its direction free.


def inertial_terms(deltas: Deltas, rig: ImuRig, measured: Mask | None = None) -> list[Term]:
    """The whitened pre-integration residuals, and priors on gravity's length and the accelerometer bias.

    Across a span that is not `measured`, only the biases' random walk holds.
    """
    lengths_s = deltas.lengths_s[:, None]
    count = len(deltas)
    densities = np.repeat(
        [rig.rate_noise, rig.force_noise, rig.force_noise, rig.rate_walk, rig.force_walk], 3
    )
    sigmas = densities * np.sqrt(lengths_s)
    sigmas[:, 6:9] *= lengths_s / np.sqrt(3)
    if measured is not None:
        sigmas[~measured, :9] = np.inf
    spans = np.arange(count)
    first_extra = 6 * (count + 1)

    def motion(x: Unknowns) -> Residuals:
        """The IMU's preintegrated residuals between consecutive poses.

        The Jacobians are forward differences. A residual depends on two consecutive poses only, so all even
        poses are perturbed at once, and then all odd ones.
        """
        values = _residuals(x, deltas, rig) / sigmas

        def derivative(by: Ints | int) -> Floats:
            step = np.zeros(x.width)
            step[by] = _STEP
            return np.asarray((_residuals(x.stepped(step), deltas, rig) / sigmas - values) / _STEP)

        columns = []
        for start, size in ((0, 6), (first_extra, 9)):
            jacobians = np.zeros((2, count, 15, size))
            for parity, axis in np.ndindex(2, size):
                moved = np.arange(parity, count + 1, 2)
                jacobians[parity, :, :, axis] = derivative(start + size * moved + axis)
            columns += [(start + size * ends, jacobians[ends % 2, spans]) for ends in (spans, spans + 1)]
        by_gravity = np.stack([derivative(axis - 3) for axis in range(3)], axis=2)
        return Residuals(values, [*columns, (np.full(count, x.width - 3), by_gravity)])

    def gravity_length(x: Unknowns) -> Residuals:
        length = np.linalg.norm(x.extras[-3:])
        jacobian = x.extras[None, None, -3:] / length / _GRAVITY_SIGMA
        value = np.array([[length - GRAVITY]]) / _GRAVITY_SIGMA
        return Residuals(value, [(np.array([x.width - 3]), jacobian)])

    def small_bias(x: Unknowns) -> Residuals:
        jacobian = np.eye(3)[None] / _FORCE_BIAS_SIGMA
        return Residuals(x.extras[None, 6:9] / _FORCE_BIAS_SIGMA, [(np.array([first_extra + 6]), jacobian)])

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
    ballistic = (velocities[:-1] + gravity * lengths_s / 2) * lengths_s
    position_errors = unrotate(rotations[:-1], np.diff(positions, axis=0) - ballistic) - shifts
    return np.hstack([rotation_errors, velocity_errors, position_errors, np.diff(states[:, 3:], axis=0)])
