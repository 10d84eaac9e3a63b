"""Choosing which landmarks to keep: the most often seen, while every view keeps enough of its own."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from slam_core.arrays import Ints, rank_in_group

_MAX_COVERAGE = 150
_TIME_LIMIT_S = 60.0


def select_greedy(points: Ints, views: Ints, count: int) -> Ints:
    """`points` and `views` list the observations. Each view first gets its own most often seen points."""
    seen = np.bincount(points)
    needed = np.zeros(len(seen), bool)
    needed[points[rank_in_group(views, -seen[points]) < _coverage(views, count)]] = True
    return np.sort(np.lexsort((-seen, ~needed))[:count])


def select_optimal(points: Ints, views: Ints, count: int) -> Ints:
    """The integer program of Dymczyk et al. (2015), solved by HiGHS.

    Minimize q.x + l sum(z) subject to A x + z >= b and sum(x) = count, where x marks the kept
    landmarks, q is the larger the less one was seen, and the slack z is what a view falls short by.
    """
    seen = np.bincount(points)
    if count >= len(seen):
        return np.arange(len(seen))
    views = np.unique(views, return_inverse=True)[1]
    visible = sparse.csr_array((np.ones(len(points)), (views, points)))
    slacks = views.max() + 1
    kept_only = np.append(np.ones(len(seen)), np.zeros(slacks))
    coverage = np.minimum(np.bincount(views), min(count * seen.mean() / slacks, _MAX_COVERAGE))
    result = milp(
        np.append(seen.max() - seen, np.full(slacks, seen.max())),
        constraints=[
            LinearConstraint(sparse.hstack([visible, sparse.eye_array(slacks)]), np.floor(coverage)),
            LinearConstraint(kept_only, count, count),
        ],
        integrality=kept_only,
        bounds=Bounds(0, np.where(kept_only, 1, np.inf)),
        options={"time_limit": _TIME_LIMIT_S, "mip_rel_gap": 0.01},
    )
    return (
        select_greedy(points, views, count)
        if result.x is None
        else np.flatnonzero(result.x[: len(seen)] > 0.5)
    )


def _coverage(views: Ints, count: int) -> float:
    return min(count / len(np.unique(views)), _MAX_COVERAGE)
