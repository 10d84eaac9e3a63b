"""Bundle adjustment of poses, lenses and rolling shutters: Levenberg-Marquardt on the Schur complement.

After each step of the cameras, every point is solved for again on its own (the embedded point
iterations of Jeong et al. 2010). Points move with their hosts, so a long path can bend in few steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints
from slam_core.estimation.lenses import Lenses
from slam_core.estimation.reprojection import (
    CAUCHY_SIGMAS,
    Cameras,
    Measured,
    number_blocks,
    reduce_system,
    refine_points,
)
from slam_core.geometry.transforms import rotate

_LEAST_DAMPING = 1e-10  # Times the diagonal. It is also all that holds the gauge.
_CONVERGED = 3e-4
_DENSE_BLOCKS, _DENSE_FILL = 40, 0.2


@dataclass(frozen=True, eq=False)
class Estimate:
    """All the unknowns."""

    rotations: Floats
    centres: Floats
    lenses: Floats
    points: Floats


@dataclass(frozen=True, eq=False)
class Bundle:
    """Some tracks, and which views and lenses may move to fit them."""

    measured: Measured
    hosts: Ints
    lenses: Lenses
    lens_of: Ints
    free_views: Ints
    free_lenses: Ints

    def solve(self, x: Estimate, iterations: int) -> Estimate:
        damping, (x, cost) = 1e-6, self._with_best_points(x)
        matrix, gradient = self._reduced(x)
        for remaining in range(iterations - 1, -1, -1):
            trial, trial_cost = self._with_best_points(self._stepped(x, _solve(matrix, gradient, damping)))
            if not trial_cost < cost:
                damping = max(100 * damping, 1e-5)
                continue
            gained, x, cost, damping = cost - trial_cost, trial, trial_cost, max(damping / 30, _LEAST_DAMPING)
            if remaining == 0 or (gained < _CONVERGED * cost and damping < 1e-8):
                break
            matrix, gradient = self._reduced(x)
        return x

    def sample(self, x: Estimate, count: int, seed: int) -> Floats:
        """Draw errors (count, free views, 6) of the poses from their posterior: a shift and a turn.

        With the information H = L D L^T, the solution of H e = L sqrt(D) z has covariance H^-1.
        Only what does not depend on the gauge, such as relative poses and scales, means anything.
        """
        factors = _factorized(self._reduced(x)[0], _LEAST_DAMPING / 100)
        noise = np.random.default_rng(seed).normal(size=(factors.shape[0], count))
        pulls = (factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise))[factors.perm_r]
        return np.asarray(factors.solve(pulls).T.reshape(count, -1, 6)[:, : len(self.free_views)])

    @cached_property
    def _blocks(self) -> tuple[Ints, Ints, Ints]:
        """Each view's pose block and lens block, or -1, and the slots of all pairs of blocks."""
        of_views, of_lenses = np.full(len(self.lens_of), -1), np.full(len(self.lenses.priors), -1)
        of_views[self.free_views] = np.arange(len(self.free_views))
        of_lenses[self.free_lenses] = len(self.free_views) + np.arange(len(self.free_lenses))
        count = len(self.free_views) + len(self.free_lenses)
        return (
            of_views,
            of_lenses[self.lens_of],
            number_blocks(self.measured, of_views, of_lenses[self.lens_of], count),
        )

    def _cameras(self, x: Estimate) -> Cameras:
        return x.rotations, x.centres, x.lenses, self.lens_of

    def _with_best_points(self, x: Estimate) -> tuple[Estimate, float]:
        """The estimate with its points solved for, and its cost."""
        points = x.points.copy()
        squares = refine_points(self._cameras(x), self.measured, self.hosts, points, 2)[0]
        off_prior = ((x.lenses - self.lenses.priors) / self.lenses.prior_sigmas)[self.free_lenses]
        cost = CAUCHY_SIGMAS**2 * np.log1p(squares / CAUCHY_SIGMAS**2).sum() + (off_prior**2).sum()
        return replace(x, points=points), float(cost)

    def _reduced(self, x: Estimate) -> tuple[Any, Floats]:
        """The information of the free blocks, dense if it is small or full, and their gradient."""
        slots, poses = self._blocks[2], len(self.free_views)
        rows, columns = np.nonzero(slots >= 0)
        blocks, gradient = np.zeros((len(rows), 6, 6)), np.zeros((len(slots), 6))
        reduce_system(self._cameras(x), self.measured, self.hosts, x.points, *self._blocks, blocks, gradient)
        information = self.lenses.prior_sigmas[self.free_lenses] ** -2
        blocks[poses : len(slots)] += information[:, :, None] * np.eye(6)
        gradient[poses:] += information * (self.lenses.priors - x.lenses)[self.free_lenses]
        blocks[: len(slots)] /= 2
        upper = sparse.bsr_array(
            (blocks[slots[rows, columns]], columns, np.searchsorted(rows, np.arange(len(slots) + 1))),
            (6 * len(slots),) * 2,
        )
        if len(slots) <= _DENSE_BLOCKS or len(rows) > _DENSE_FILL * slots.size:
            upper = upper.toarray()
        return upper + upper.T, gradient.ravel()

    def _stepped(self, x: Estimate, step: Floats) -> Estimate:
        """Each pose is shifted and then turned, in its own axes."""
        steps, free = step.reshape(-1, 6), self.free_views
        rotations, centres, lenses = x.rotations.copy(), x.centres.copy(), x.lenses.copy()
        centres[free] += rotate(rotations[free], steps[: len(free), :3])
        rotations[free] = rotations[free] @ Rotation.from_rotvec(steps[: len(free), 3:]).as_matrix()
        lenses[self.free_lenses] += steps[len(free) :]
        return Estimate(rotations, centres, lenses, x.points)


def _solve(matrix: Any, gradient: Floats, damping: float) -> Floats:
    """The damped step. None at all if rounding has made the matrix indefinite."""
    try:
        if sparse.issparse(matrix):
            step = _factorized(matrix, damping).solve(gradient)
        else:
            damped = matrix + np.diag(_damping(matrix, damping))
            step = linalg.cho_solve(linalg.cho_factor(damped, overwrite_a=True, check_finite=False), gradient)
    except (linalg.LinAlgError, RuntimeError, ValueError):
        return np.zeros_like(gradient)
    return np.asarray(np.nan_to_num(step, nan=0.0, posinf=0.0, neginf=0.0))


def _factorized(matrix: Any, damping: float) -> Any:
    damped = sparse.csc_array(matrix) + sparse.diags_array(_damping(matrix, damping))
    return splu(damped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _damping(matrix: Any, damping: float) -> Floats:
    return np.asarray(damping * np.abs(matrix.diagonal()) + 1e-6)
