"""Choosing which landmarks to keep: the most often seen, while every view keeps enough of its own."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from slam_core.arrays import Ints, rank_in_group


def select_greedy(points: Ints, views: Ints, count: int, max_per_view: int) -> Ints:
    """`points` and `views` list the observations. Each view first gets its own most often seen points."""
    seen = np.bincount(points)
    needed = np.zeros(len(seen), bool)
    per_view = min(count / len(np.unique(views)), max_per_view)
    needed[points[rank_in_group(views, -seen[points]) < per_view]] = True
    return np.sort(np.lexsort((-seen, ~needed))[:count])


def select_optimal(points: Ints, views: Ints, count: int, max_per_view: int, timeout_s: float) -> Ints:
    """The integer program of Dymczyk et al. (2015), solved by HiGHS.

    Minimize q.x + l sum(z) subject to A x + z >= b and sum(x) = count, where x marks the kept
    landmarks and A says which view saw which. A landmark's cost q is the longest track's length minus its
    own. The slack z is how far a view falls short of its b landmarks, and l is the longest track's length.
    """
    seen = np.bincount(points)
    if count >= len(seen):
        return np.arange(len(seen))
    views = np.unique(views, return_inverse=True)[1]
    visible = sparse.csr_array((np.ones(len(points)), (views, points)))
    slacks = views.max() + 1
    kept_only = np.append(np.ones(len(seen)), np.zeros(slacks))
    coverage = np.minimum(np.bincount(views), min(count * seen.mean() / slacks, max_per_view))
    result = milp(
        np.append(seen.max() - seen, np.full(slacks, seen.max())),
        constraints=[
            LinearConstraint(sparse.hstack([visible, sparse.eye_array(slacks)]), np.floor(coverage)),
            LinearConstraint(kept_only, count, count),
        ],
        integrality=kept_only,
        bounds=Bounds(0, np.where(kept_only, 1, np.inf)),
        options={"time_limit": timeout_s, "mip_rel_gap": 0.01},
    )
    if result.x is None:
        return select_greedy(points, views, count, max_per_view)
    return np.flatnonzero(result.x[: len(seen)] > 0.5)
