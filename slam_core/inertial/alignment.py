"""Scale, gravity, speeds and the rate bias of a camera's path, from an IMU (Qin and Shen 2017)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, unit
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import rotate
from slam_core.inertial.model import GRAVITY, ImuRig, ImuSamples
from slam_core.inertial.preintegration import Deltas, preintegrate


@dataclass(frozen=True, eq=False)
class InertialFit:
    scale: float
    """Metres for each unit of the path."""
    scale_sigma: float
    """As a share of the scale."""
    gravity: Floats
    """In the path's frame."""
    velocities: Floats
    """The IMU's, in metres a second along the path's axes."""
    rate_bias: Floats
    turn_error_deg: float
    """The median difference between the camera's and the gyroscope's rotation from pose to pose."""


def fit_inertial(path: Trajectory, samples: ImuSamples, rig: ImuRig) -> InertialFit:
    """Fit the gyroscope's bias to the path's rotations, then the rest by linear least squares."""
    times_s = path.times_s + rig.camera_delay_s
    camera_from_imu = rig.imu_from_camera.inverse()
    rotations = path.rotations @ camera_from_imu.rotation
    lever_arms = path.rotations @ camera_from_imu.translation
    rate_bias = np.zeros(3)
    for _ in range(3):
        deltas = preintegrate(samples, times_s, rate_bias)
        differences = (rotations[:-1] @ deltas.turns).transpose(0, 2, 1) @ rotations[1:]
        turn_errors = Rotation.from_matrix(differences).as_rotvec()
        by_bias = deltas.by_biases[:, :3, :3].reshape(-1, 3)
        rate_bias = rate_bias + np.linalg.lstsq(by_bias, turn_errors.ravel())[0]
    matrix, target = _linear_system(path.positions, rotations, lever_arms, deltas)
    gravity = np.linalg.lstsq(matrix, target)[0][-4:-1]
    for _ in range(2):  # Now with gravity's length known, which leaves it two degrees of freedom.
        across = null_space(gravity[None])[:, :2]
        gravity = GRAVITY * unit(gravity)
        reduced = np.column_stack([matrix[:, :-4], matrix[:, -4:-1] @ across, matrix[:, -1]])
        solution = np.linalg.lstsq(reduced, rest := target - matrix[:, -4:-1] @ gravity)[0]
        gravity = gravity + across @ solution[-3:-1]
    variance = np.sum((reduced @ solution - rest) ** 2) / max(len(rest) - len(solution), 1)
    scale_sigma = np.sqrt(variance * np.linalg.pinv(reduced.T @ reduced)[-1, -1]) / max(solution[-1], 1e-12)
    turn_error_deg = np.degrees(np.median(np.linalg.norm(turn_errors, axis=1)))
    velocities = solution[:-3].reshape(-1, 3)
    gravity = GRAVITY * unit(gravity)
    return InertialFit(solution[-1], scale_sigma, gravity, velocities, rate_bias, turn_error_deg)


def _linear_system(centres: Floats, rotations: Floats, arms: Floats, deltas: Deltas) -> tuple[Floats, Floats]:
    """The linear system in velocities, gravity and scale. All its equations are in metres a second."""
    count = len(deltas)
    lengths_s = deltas.lengths_s[:, None]
    matrix = np.zeros((count, 6, 3 * count + 7))
    spans = np.arange(count, dtype=np.intp)[:, None]
    eye = np.eye(3)
    axes = np.arange(3)
    matrix[spans, axes, 3 * spans + axes] = matrix[spans, 3 + axes, 3 * spans + axes] = -1
    matrix[spans, 3 + axes, 3 * spans + 3 + axes] = 1
    matrix[:, :3, -4:-1] = -eye * lengths_s[..., None] / 2
    matrix[:, 3:, -4:-1] = -eye * lengths_s[..., None]
    matrix[:, :3, -1] = np.diff(centres, axis=0) / lengths_s
    shifts = (rotate(rotations[:-1], deltas.shifts) - np.diff(arms, axis=0)) / lengths_s
    return matrix.reshape(6 * count, -1), np.hstack([shifts, rotate(rotations[:-1], deltas.speeds)]).ravel()
