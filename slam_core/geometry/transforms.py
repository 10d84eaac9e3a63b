"""Rigid and similarity transforms. Name them `a_from_b`, so that `a_from_b @ b_from_c` reads right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rigid:
    """x -> rotation @ x + translation. The default is the identity."""

    rotation: Floats = field(default_factory=lambda: np.eye(3))
    translation: Floats = field(default_factory=lambda: np.zeros(3))

    @staticmethod
    def from_quaternion(xyzw: Floats | Sequence[float], translation: Floats | Sequence[float]) -> Rigid:
        return Rigid(Rotation.from_quat(xyzw).as_matrix(), np.array(translation, float))

    @staticmethod
    def from_matrix(matrix: Floats) -> Rigid:
        """From a 3x4 or 4x4 matrix. Rounding in its rotation is removed."""
        return Rigid(nearest_rotation(matrix[:3, :3]), np.array(matrix[:3, 3], float))

    @property
    def quaternion(self) -> Floats:
        """Hamilton, x y z w, with w >= 0."""
        return np.asarray(Rotation.from_matrix(self.rotation).as_quat(canonical=True))

    @cached_property
    def matrix(self) -> Floats:
        matrix = np.zeros((4, 4))
        matrix[:3, :3], matrix[:3, 3], matrix[3, 3] = self.rotation, self.translation, 1
        return matrix

    @property
    def angle_deg(self) -> float:
        return float(np.degrees(np.linalg.norm(rotation_log(self.rotation))))

    def apply(self, points: Floats) -> Floats:
        moved: Floats = points @ self.rotation.T + self.translation
        return moved

    def inverse(self) -> Rigid:
        return Rigid(self.rotation.T.copy(), -self.translation @ self.rotation)

    def __matmul__(self, other: Rigid) -> Rigid:
        return Rigid(self.rotation @ other.rotation, self.apply(other.translation))

    def scaled(self, fraction: float) -> Rigid:
        """This fraction of the turn and of the shift, for blending and extrapolating."""
        turn = rotation_exp(fraction * rotation_log(self.rotation))
        return Rigid(turn, fraction * self.translation)

    def towards(self, other: Rigid, fraction: float) -> Rigid:
        return self @ (self.inverse() @ other).scaled(fraction)


@dataclass(frozen=True, eq=False)
class Similarity:
    """x -> scale * rotation @ x + translation. The default is the identity."""

    scale: float = 1.0
    rotation: Floats = field(default_factory=lambda: np.eye(3))
    translation: Floats = field(default_factory=lambda: np.zeros(3))

    @staticmethod
    def between(a_from_camera: Rigid, b_from_camera: Rigid, scale: float) -> Similarity:
        """The `a_from_b` of this scale under which two poses are the same camera."""
        rotation = nearest_rotation(a_from_camera.rotation @ b_from_camera.rotation.T)
        shift = a_from_camera.translation - scale * rotation @ b_from_camera.translation
        return Similarity(scale, rotation, shift)

    def apply(self, points: Floats) -> Floats:
        moved: Floats = self.scale * points @ self.rotation.T + self.translation
        return moved

    def move(self, b_from_camera: Rigid) -> Rigid:
        """The same camera's pose in the frame that this transform leads to."""
        return Rigid(self.rotation @ b_from_camera.rotation, self.apply(b_from_camera.translation))

    def inverse(self) -> Similarity:
        shift = -self.translation @ self.rotation / self.scale
        return Similarity(1 / self.scale, self.rotation.T.copy(), shift)

    def __matmul__(self, other: Similarity) -> Similarity:
        rotation = self.rotation @ other.rotation
        return Similarity(self.scale * other.scale, rotation, self.apply(other.translation))


def stack(poses: Sequence[Rigid]) -> tuple[Floats, Floats]:
    """The rotations (n, 3, 3) and the translations (n, 3) of many poses."""
    rotations = np.array([pose.rotation for pose in poses]).reshape(-1, 3, 3)
    return rotations, np.array([pose.translation for pose in poses]).reshape(-1, 3)


def rotate(rotations: Floats, vectors: Floats) -> Floats:
    """Each vector turned by its own rotation."""
    turned: Floats = np.einsum("...ij,...j->...i", rotations, vectors)
    return turned


def unrotate(rotations: Floats, vectors: Floats) -> Floats:
    """Each vector turned by the inverse of its own rotation."""
    turned: Floats = np.einsum("...ji,...j->...i", rotations, vectors)
    return turned


def facing(heading_deg: Floats | float, pitch_deg: Floats | float, roll_deg: Floats | float) -> Floats:
    """East-north-up from camera, for a heading clockwise from north, a pitch up and a roll to the right."""
    angles = np.stack(np.broadcast_arrays(-heading_deg, pitch_deg, roll_deg), axis=-1)
    level_facing_north = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
    return np.asarray(Rotation.from_euler("ZXY", angles, degrees=True).as_matrix() @ level_facing_north)


def rotation_onto(direction: Floats | Sequence[float], target: Floats | Sequence[float]) -> Floats:
    """The shortest turn that takes one direction onto another."""
    return np.asarray(Rotation.align_vectors(target, direction)[0].as_matrix())


def rotation_exp(rotation_vector: Floats) -> Floats:
    return cv2.Rodrigues(np.asarray(rotation_vector, float))[0]


def rotation_log(rotation: Floats) -> Floats:
    # OpenCV's inverse rounds angles under 1e-5 to zero, so small ones are read off directly.
    twice_sine = np.array([rotation[i, j] - rotation[j, i] for i, j in ((2, 1), (0, 2), (1, 0))])
    if np.trace(rotation) > 3 - 1e-8:
        return np.asarray(twice_sine / 2)
    return cv2.Rodrigues(rotation)[0].ravel()


def nearest_rotation(matrices: Floats) -> Floats:
    """The rotation closest to each 3x3 matrix."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    rotations: Floats = left @ right
    return rotations


def skew(vectors: Floats) -> Floats:
    """The matrices for which `skew(a) @ b` is the cross product of a and b."""
    matrices = np.zeros((*vectors.shape, 3))
    for row, column, axis in ((2, 1, 0), (0, 2, 1), (1, 0, 2)):
        matrices[..., row, column] = vectors[..., axis]
        matrices[..., column, row] = -vectors[..., axis]
    return matrices
