"""The unknowns of a bundle adjustment, and its residuals other than the reprojection of its points.

A kind of residual is a function of whole arrays. g2o's binding could take a new kind only as a Python
callback for each edge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints
from slam_core.estimation.absolute_pose import pose_jacobians
from slam_core.estimation.losses import CAUCHY_SIGMAS, cauchy_cost
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import rotate, unrotate


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The state. A term's columns run through the poses, six each, and then through the `extras`."""

    rotations: Floats
    centres: Floats
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """Each a ray of its host view and an inverse depth."""
    lenses: Floats = field(default_factory=lambda: np.zeros((1, 6)))
    extras: Floats = field(default_factory=lambda: np.empty(0))
    """Whatever else the terms solve for, such as velocities and biases."""

    @property
    def width(self) -> int:
        return 6 * len(self.centres) + len(self.extras)

    def stepped(self, step: Floats) -> Unknowns:
        """The state after a step in its columns. Each pose is shifted and then turned, in its own axes."""
        poses = step[: 6 * len(self.centres)].reshape(-1, 6)
        moved = np.flatnonzero(poses.any(axis=1))
        rotations, centres = self.rotations.copy(), self.centres.copy()
        centres[moved] += rotate(rotations[moved], poses[moved, :3])
        rotations[moved] = rotations[moved] @ Rotation.from_rotvec(poses[moved, 3:]).as_matrix()
        return replace(self, rotations=rotations, centres=centres, extras=self.extras + step[poses.size :])


@dataclass(frozen=True, eq=False)
class Residuals:
    """m residuals of d values each, whitened, with their Jacobians."""

    values: Floats
    blocks: Sequence[tuple[Ints, Floats]]
    """Each is the first column (m,) and the derivative (m, d, k) by k columns from there."""
    cauchy_sigmas: float = np.inf

    @property
    def cost(self) -> float:
        return cauchy_cost((self.values**2).sum(axis=1), self.cauchy_sigmas)

    def normal_equations(self, columns: Ints, width: int) -> tuple[sparse.csr_array, Floats]:
        """The information and the downhill gradient of these `columns`, out of `width`."""
        roots = 1 / np.sqrt(1 + (self.values**2).sum(axis=1) / self.cauchy_sigmas**2)
        entries = np.concatenate([derivative for _, derivative in self.blocks], axis=2) * roots[:, None, None]
        places = np.hstack([first[:, None] + np.arange(block.shape[2]) for first, block in self.blocks])
        starts = entries.shape[2] * np.arange(self.values.size + 1)
        places = np.repeat(places, self.values.shape[1], axis=0)
        jacobian = sparse.csr_array((entries.ravel(), places.ravel(), starts), (self.values.size, width))
        jacobian = jacobian[:, columns]
        return jacobian.T @ jacobian, -(jacobian.T @ (self.values * roots[:, None]).ravel())


Term = Callable[[Unknowns], Residuals]


def fixed_point_term(views: Ints, rays: Floats, sigmas: Floats, points: Floats) -> Term:
    """The reprojection errors of points that do not move, such as a map's."""

    def term(x: Unknowns) -> Residuals:
        in_cameras = unrotate(x.rotations[views], points - x.centres[views])
        weights = (in_cameras[:, 2] > 1e-6)[:, None, None] / sigmas[:, None, None]
        values = np.clip((rays_to(in_cameras) - rays) / sigmas[:, None], -1e3, 1e3)
        return Residuals(values, [(6 * views, weights * pose_jacobians(in_cameras))], CAUCHY_SIGMAS)

    return term
