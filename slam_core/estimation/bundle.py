"""Bundle adjustment of poses, lenses and rolling shutters: Levenberg-Marquardt on the Schur complement.

After each step of the cameras, every point is solved for again on its own (the embedded point
iterations of Jeong et al. 2010). Points move with their hosts, so a long path can bend in few steps.
Only the client's live window is adjusted elsewhere, in g2o.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from slam_core.arrays import Floats, Ints
from slam_core.estimation.lenses import Lenses, under_changed_lenses
from slam_core.estimation.losses import CAUCHY_SIGMAS, cauchy_cost
from slam_core.estimation.reprojection import Tracks, Views, number_blocks, reduce_system, refine_points
from slam_core.estimation.terms import Residuals, Term, Unknowns

_LEAST_DAMPING = 1e-10  # Times the diagonal. It is also all that holds the gauge.
_CONVERGED = 3e-4  # The share of the cost that a step must gain for another to follow.
_POINT_STEPS = 2
_DENSE_BLOCKS, _DENSE_FILL = 40, 0.2
"""A reduced system of up to so many 6-blocks, or fuller than this, is quicker to solve as a dense matrix."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """A least-squares problem: which views and lenses may move, and the tracks and terms that they must fit.

    The columns of its reduced system are the free poses, the free lenses, and then the extras.
    """

    lens_of: Ints
    """Each view's row in `lenses`."""
    free_views: Ints
    tracks: Tracks | None = None
    terms: Sequence[Term] = ()
    """Further residuals of the poses and extras. Lenses cannot be free beside them."""
    lenses: Lenses = field(default_factory=Lenses.held)
    free_lenses: Ints = field(default_factory=lambda: np.empty(0, int))

    @staticmethod
    def of_poses(count: int, tracks: Tracks | None, terms: Sequence[Term], held: int = 0) -> Bundle:
        """The problem of so many views whose rays need no correction. The first `held` stay in place."""
        return Bundle(np.zeros(count, np.int64), np.arange(held, count), tracks, terms)

    def solve(self, x: Unknowns, iterations: int) -> Unknowns:
        """The unknowns after at most so many steps, counting those that are rejected."""
        damping = 1e-6
        x, residuals, cost = self._evaluated(x)
        matrix, gradient = self._reduced(x, residuals)
        for remaining in range(iterations - 1, -1, -1):
            trial, residuals, trial_cost = self._evaluated(
                self._stepped(x, _solve(matrix, gradient, damping))
            )
            if not trial_cost < cost:
                damping = max(100 * damping, 1e-5)
                continue
            gained = cost - trial_cost
            x, cost = trial, trial_cost
            damping = max(damping / 30, _LEAST_DAMPING)
            if remaining == 0 or (gained < _CONVERGED * cost and damping < 1e-8):
                break
            matrix, gradient = self._reduced(x, residuals)
        return x

    def step(self, x: Unknowns) -> Unknowns:
        """One Gauss-Newton step, unchecked and all but undamped.

        `solve` stalls along what only a few terms observe, such as an IMU's scale: their gain is lost in the
        cost of the tracks.
        """
        x, residuals, _ = self._evaluated(x)
        return self._stepped(x, _solve(*self._reduced(x, residuals), _LEAST_DAMPING / 1e4))

    def cost(self, x: Unknowns) -> float:
        """The robust cost, with the points solved for. For small errors it is their chi-square."""
        return self._evaluated(x)[2]

    def view_costs(self, x: Unknowns) -> Floats:
        """For each view, the robust cost of its observations."""
        assert self.tracks is not None
        squares = refine_points(self._views(x), self.tracks, np.array(x.points), _POINT_STEPS, False)[0]
        costs = CAUCHY_SIGMAS**2 * np.log1p(squares / CAUCHY_SIGMAS**2)
        return np.asarray(np.bincount(self.tracks.views, costs, len(self.lens_of)))

    def information(self, x: Unknowns) -> sparse.csc_array:
        """The information matrix of the reduced system."""
        return sparse.csc_array(self._reduced(x, [term(x) for term in self.terms])[0])

    def pose_variances(self, x: Unknowns) -> Floats:
        """The marginal variances (free views, 6) of each pose's shift and turn."""
        information, count = self.information(x), 6 * len(self.free_views)
        covariance = _factorized(information, _LEAST_DAMPING).solve(np.eye(information.shape[0], count))
        return np.asarray(np.abs(np.diag(covariance)).reshape(-1, 6))

    def lens_step(self, x: Unknowns) -> tuple[Floats, Floats]:
        """One Gauss-Newton step of the free lenses and its covariance, with poses and points marginalized.

        It uses the Huber loss. The Cauchy loss takes the largest errors of a wrong lens for outliers, and
        one step then goes only two thirds as far.
        """
        matrix, gradient = self._of_tracks(x, huber=True)
        first = 6 * len(self.free_views)
        by_lenses = _solve(matrix, np.eye(len(gradient))[:, first:], 10 * _LEAST_DAMPING)
        return gradient @ by_lenses, by_lenses[first:]

    def sample(self, x: Unknowns, count: int, seed: int) -> Floats:
        """Draw errors (count, free views, 6) of the poses from their posterior: a shift and a turn.

        With the information H = L D L^T, the solution of H e = L sqrt(D) z has covariance H^-1.
        Only what does not depend on the gauge, such as relative poses and scales, means anything.
        """
        factors = _factorized(self.information(x), _LEAST_DAMPING / 100)
        noise = np.random.default_rng(seed).normal(size=(factors.shape[0], count))
        pulls = (factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise))[factors.perm_r]
        return np.asarray(factors.solve(pulls)[: 6 * len(self.free_views)].T.reshape(count, -1, 6))

    @cached_property
    def _blocks(self) -> tuple[Ints, Ints, Ints]:
        """Each view's pose block and lens block, or -1, and the slots of all pairs of blocks."""
        assert self.tracks is not None
        of_views, of_lenses = np.full(len(self.lens_of), -1), np.full(len(self.lenses.priors), -1)
        of_views[self.free_views] = np.arange(len(self.free_views))
        of_lenses[self.free_lenses] = len(self.free_views) + np.arange(len(self.free_lenses))
        of_lenses = of_lenses[self.lens_of]
        count = len(self.free_views) + len(self.free_lenses)
        return of_views, of_lenses, number_blocks(self.tracks, of_views, of_lenses, count)

    def _views(self, x: Unknowns) -> Views:
        return Views(
            np.ascontiguousarray(x.rotations), np.ascontiguousarray(x.centres), x.lenses, self.lens_of
        )

    def _columns(self, x: Unknowns) -> Ints:
        """Those of the unknowns' columns that are free."""
        of_poses = 6 * self.free_views[:, None] + np.arange(6)
        return np.append(of_poses, np.arange(6 * len(x.centres), x.width))

    def _stepped(self, x: Unknowns, step: Floats) -> Unknowns:
        of_lenses = 6 * len(self.free_views) + np.arange(6 * len(self.free_lenses))
        lenses = x.lenses.copy()
        lenses[self.free_lenses] += step[of_lenses].reshape(-1, 6)
        whole = np.zeros(x.width)
        whole[self._columns(x)] = np.delete(step, of_lenses)
        points = x.points
        if self.tracks is not None and len(self.free_lenses):
            points = under_changed_lenses(points, (lenses - x.lenses)[self.lens_of[self.tracks.hosts]])
        return replace(x.stepped(whole), lenses=lenses, points=points)

    def _evaluated(self, x: Unknowns) -> tuple[Unknowns, list[Residuals], float]:
        """The unknowns with their points solved for, the terms' residuals there, and the total cost."""
        residuals = [term(x) for term in self.terms]
        cost = sum(part.cost for part in residuals)
        if (tracks := self.tracks) is None:
            return x, residuals, cost
        points = np.array(x.points, float, order="C")
        cost += cauchy_cost(refine_points(self._views(x), tracks, points, _POINT_STEPS, False)[0])
        cost += (((points[:, 2] - tracks.priors) / tracks.prior_sigmas) ** 2).sum()
        cost += (((x.lenses - self.lenses.priors) / self.lenses.prior_sigmas)[self.free_lenses] ** 2).sum()
        return replace(x, points=points), residuals, cost

    def _reduced(self, x: Unknowns, residuals: Sequence[Residuals]) -> tuple[Any, Floats]:
        """The information matrix and the downhill gradient, with the points eliminated."""
        if self.tracks is not None and not residuals:
            return self._of_tracks(x)
        columns = self._columns(x)
        matrix, gradient = sparse.csr_array((len(columns),) * 2), np.zeros(len(columns))
        if self.tracks is not None:
            of_tracks, gradient[: 6 * len(self.free_views)] = self._of_tracks(x)
            matrix = sparse.csr_array(of_tracks)
            matrix.resize((len(columns),) * 2)
        for part in residuals:
            information, pull = part.normal_equations(columns, x.width)
            matrix, gradient = matrix + information, gradient + pull
        return matrix, gradient

    def _of_tracks(self, x: Unknowns, huber: bool = False) -> tuple[Any, Floats]:
        """The share of the tracks and of the lenses' priors. The matrix is dense if it is small or full."""
        assert self.tracks is not None
        poses = len(self.free_views)
        view_blocks, lens_blocks, slots = self._blocks
        rows, columns = np.nonzero(slots >= 0)
        blocks, gradient = np.zeros((len(rows), 6, 6)), np.zeros((len(slots), 6))
        reduce_system(
            self._views(x), self.tracks, x.points, huber, view_blocks, lens_blocks, slots, blocks, gradient
        )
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


def _solve(matrix: Any, gradient: Floats, damping: float) -> Floats:
    """The damped step, or a zero step if rounding has made the matrix indefinite."""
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
