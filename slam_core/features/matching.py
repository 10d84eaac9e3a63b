"""Matching two sets of descriptors by mutual nearest neighbours."""

import numpy as np

from slam_core.arrays import Floats, Ints


def mutual_nearest(cosines: Floats, max_distance: float) -> Ints:
    """Rows of (row, column) whose unit descriptors are each other's nearest, and within the distance."""
    if cosines.size == 0:
        return np.empty((0, 2), np.int64)
    nearest = cosines.argmax(axis=1)
    best = cosines[np.arange(len(cosines)), nearest]
    rows = np.flatnonzero((best == cosines.max(axis=0)[nearest]) & (best > 1 - max_distance**2 / 2))
    return np.column_stack([rows, nearest[rows]])
