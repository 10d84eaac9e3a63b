"""Matching two sets of descriptors by exact nearest neighbours."""

import numpy as np

from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.features.extractor import Extractor
from slam_core.features.matching import mutual_nearest
from slam_core.features.xfeat.extractor import XFEAT

LOWE_RATIO = 0.8  # The nearest descriptor must be this much nearer than the second (Lowe 2004, section 7.1).
_BLOCK = 512  # Rows of cosines at a time. A whole table leaves the cache, and takes twice as long.


def match_descriptors(extractor: Extractor, pair: tuple[Ints, Ints]) -> Ints:
    """One-to-one matches, as rows of (row in the first, row in the second).

    SIFT must pass the ratio test. That would ruin XFeat's matches, which must be mutually nearest instead.
    """
    if min(map(len, pair)) < 2:
        return np.empty((0, 2), np.int64)
    first, second = map(extractor.dequantize, pair)
    if extractor.name == XFEAT.name:
        return mutual_nearest(first @ second.T, extractor.thresholds.unguided)
    blocks = [_two_nearest(first[row : row + _BLOCK] @ second.T) for row in range(0, len(first), _BLOCK)]
    nearest, best, runner_up = map(np.concatenate, zip(*blocks, strict=True))
    distinct = np.flatnonzero(1 - best < LOWE_RATIO**2 * (1 - runner_up))
    kept = distinct[best_per_group(nearest[distinct], -best[distinct])]
    return np.column_stack([kept, nearest[kept]])


def _two_nearest(cosines: Floats) -> tuple[Ints, Floats, Floats]:
    """Each row's best column, its cosine, and the second best cosine. The table is overwritten."""
    rows = np.arange(len(cosines))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    cosines[rows, nearest] = -1
    return nearest, best, cosines.max(axis=1)
