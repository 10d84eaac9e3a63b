"""IMU pre-integration between poses, as residuals of the joint optimization.

The extras are each pose's velocity, rate bias and force bias, and at the end the gravity vector.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats
from slam_core.estimation.terms import Residuals, Term, Unknowns
from slam_core.geometry.transforms import unrotate
from slam_core.inertial.model import GRAVITY, ImuRig
from slam_core.inertial.preintegration import Deltas

_STEP = 1e-6
_FORCE_BIAS_SIGMA, _GRAVITY_SIGMA = 0.2, 1e-3


def inertial_terms(deltas: Deltas, rig: ImuRig) -> list[Term]:
    lengths_s, count = deltas.lengths_s[:, None], len(deltas)
    densities = np.repeat(
        [rig.rate_noise, rig.force_noise, rig.force_noise, rig.rate_walk, rig.force_walk], 3
    )
    sigmas = densities * np.sqrt(lengths_s)
    sigmas[:, 6:9] *= lengths_s / np.sqrt(3)
    spans, first_extra = np.arange(count), 6 * (count + 1)

    def motion(x: Unknowns) -> Residuals:
        """The IMU's preintegrated residuals between consecutive poses.

        Derivatives are numerical. Nudging every second pose at once moves one end of each span.
        """
        values, columns = _misses(x, deltas, rig) / sigmas, []
        for start, size, stride in ((0, 6, 6), (first_extra, 9, 9)):
            nudged = np.zeros((2, count, 15, size))
            for parity, axis in np.ndindex(2, size):
                step = np.zeros(x.width)
                step[start + stride * np.arange(parity, count + 1, 2) + axis] = _STEP
                nudged[parity, :, :, axis] = (_misses(x.stepped(step), deltas, rig) / sigmas - values) / _STEP
            columns += [(start + stride * (spans + end), nudged[(spans + end) % 2, spans]) for end in (0, 1)]
        by_gravity = [
            (
                _misses(x.stepped(_STEP * np.eye(1, x.width, x.width - 3 + axis)[0]), deltas, rig) / sigmas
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


def _misses(x: Unknowns, deltas: Deltas, rig: ImuRig) -> Floats:
    camera_from_imu = rig.imu_from_camera.inverse()
    lengths_s = deltas.lengths_s[:, None]
    rotations = x.rotations @ camera_from_imu.rotation
    positions = x.centres + x.rotations @ camera_from_imu.translation
    states, gravity = x.extras[:-3].reshape(-1, 9), x.extras[-3:]
    velocities = states[:, :3]
    turns, speeds, shifts = deltas.corrected(states[:-1, 3:])
    turn_misses = Rotation.from_matrix(
        (rotations[:-1] @ turns).transpose(0, 2, 1) @ rotations[1:], assume_valid=True
    ).as_rotvec()
    speed_misses = unrotate(rotations[:-1], np.diff(velocities, axis=0) - gravity * lengths_s) - speeds
    shift_misses = (
        unrotate(
            rotations[:-1],
            np.diff(positions, axis=0) - (velocities[:-1] + gravity * lengths_s / 2) * lengths_s,
        )
        - shifts
    )
    return np.hstack([turn_misses, speed_misses, shift_misses, np.diff(states[:, 3:], axis=0)])
