"""Sparse least squares over poses, points and whatever else: the offline counterpart of g2o.

g2o's binding can take new kinds of residual only as Python callbacks, one edge at a time. Here a
kind of residual is a function of whole arrays. Levenberg-Marquardt, with the points eliminated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints, sum_per_group
from slam_core.estimation.absolute_pose import pose_jacobians
from slam_core.geometry.rays import ray_jacobians, rays_to
from slam_core.geometry.transforms import rotate, unrotate


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The state. Columns run through the poses, six each, and then the `extras`. Points are apart."""

    rotations: Floats
    centres: Floats
    points: Floats
    extras: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def width(self) -> int:
        return 6 * len(self.centres) + len(self.extras)

    def stepped(self, step: Floats, point_steps: Floats | float = 0.0) -> Unknowns:
        """The state after a step. Each pose is shifted and then turned, in its own axes."""
        poses = step[: 6 * len(self.centres)].reshape(-1, 6)
        rotations = self.rotations @ Rotation.from_rotvec(poses[:, 3:]).as_matrix()
        return Unknowns(
            rotations,
            self.centres + rotate(self.rotations, poses[:, :3]),
            self.points + point_steps,
            self.extras + step[poses.size :],
        )


@dataclass(frozen=True, eq=False)
class Residuals:
    """m residuals of d values each, whitened, with their Jacobians."""

    values: Floats
    blocks: Sequence[tuple[Ints, Floats]]
    """Each is the first column (m,) and the derivative (m, d, k) by k columns from there."""
    by_points: tuple[Ints, Floats] | None = None
    cauchy: float = np.inf

    @property
    def cost(self) -> float:
        squares = (self.values**2).sum(axis=1)
        return float(
            np.sum(squares if self.cauchy == np.inf else self.cauchy**2 * np.log1p(squares / self.cauchy**2))
        )


Term = Callable[[Unknowns], Residuals]


def reprojections(
    views: Ints, rays: Floats, sigmas: Floats, *, of: Ints | None = None, fixed: Floats | None = None
) -> Term:
    """The reprojection term of the unknown points with the numbers `of`, or of `fixed` ones."""

    def term(x: Unknowns) -> Residuals:
        points = x.points[of] if fixed is None else fixed
        in_cameras = unrotate(x.rotations[views], points - x.centres[views])
        weights = (in_cameras[:, 2] > 1e-6)[:, None, None] / sigmas[:, None, None]
        by_points = (
            None
            if of is None
            else (of, weights * ray_jacobians(in_cameras) @ x.rotations[views].transpose(0, 2, 1))
        )
        values = np.clip((rays_to(in_cameras) - rays) / sigmas[:, None], -1e3, 1e3)
        return Residuals(values, [(6 * views, weights * pose_jacobians(in_cameras))], by_points, 2.0)

    return term


def minimize(x: Unknowns, terms: Sequence[Term], iterations: int) -> tuple[Unknowns, sparse.csc_array]:
    """The solution, and the information about its columns."""
    damping, residuals = 1e-7, [term(x) for term in terms]
    for _ in range(iterations):
        information, step, point_steps = _solve(x, residuals, damping)
        moved = x.stepped(step, point_steps)
        trial = [term(moved) for term in terms]
        before, after = (sum(part.cost for part in parts) for parts in (residuals, trial))
        x, residuals, damping = (
            (moved, trial, max(damping / 10, 1e-9)) if after < before else (x, residuals, damping * 30)
        )
        if 0 <= before - after < 1e-4 * before:
            break
    return x, information


def _solve(
    x: Unknowns, residuals: Sequence[Residuals], damping: float
) -> tuple[sparse.csc_array, Floats, Floats]:
    count = len(x.points)
    information, gradient = sparse.csr_array((x.width, x.width)), np.zeros(x.width)
    coupling = sparse.csr_array((x.width, 3 * count))
    point_information = np.zeros((count, 3, 3))
    point_gradient = np.zeros(3 * count)
    for part in (part for part in residuals if len(part.values)):
        roots = 1 / np.sqrt(1 + (part.values**2).sum(axis=1) / part.cauchy**2)
        jacobian = _matrix(part.blocks, roots, x.width)
        values = (part.values * roots[:, None]).ravel()
        information, gradient = information + jacobian.T @ jacobian, gradient + jacobian.T @ values
        if part.by_points:
            numbers, derivatives = part.by_points
            by_points = _matrix([(3 * numbers, derivatives)], roots, 3 * count)
            weighted = derivatives * roots[:, None, None]
            coupling = coupling + jacobian.T @ by_points
            point_gradient = point_gradient + by_points.T @ values
            point_information += sum_per_group(numbers, weighted.transpose(0, 2, 1) @ weighted, count)
    traces = np.trace(point_information, axis1=1, axis2=2)[:, None, None]
    inverses = np.linalg.inv(point_information + (max(damping, 1e-6) * traces + 1e-9) * np.eye(3))
    inverse = sparse.bsr_array(
        (inverses, np.arange(count), np.arange(count + 1)), (3 * count, 3 * count)
    ).tocsr()
    gains = coupling @ inverse
    reduced = sparse.csc_array(
        information - gains @ coupling.T + sparse.diags_array(damping * information.diagonal() + 1e-9)
    )
    step = -splu(reduced, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(gradient - gains @ point_gradient)
    return reduced, step, -(inverse @ (point_gradient + coupling.T @ step)).reshape(-1, 3)


def _matrix(blocks: Sequence[tuple[Ints, Floats]], roots: Floats, width: int) -> sparse.csr_array:
    values = np.concatenate([derivative for _, derivative in blocks], axis=2) * roots[:, None, None]
    columns = np.concatenate(
        [first[:, None] + np.arange(derivative.shape[2]) for first, derivative in blocks], axis=1
    )
    rows, length = values.shape[0] * values.shape[1], values.shape[2]
    return sparse.csr_array(
        (values.ravel(), np.repeat(columns, values.shape[1], axis=0).ravel(), length * np.arange(rows + 1)),
        (rows, width),
    )
