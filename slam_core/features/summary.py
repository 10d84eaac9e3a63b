"""Summarizing each landmark's descriptors by up to three k-means centres, for all landmarks at once."""

import numpy as np
from scipy import sparse

from slam_core.arrays import Floats, Ints, rank_in_group, unit

_OBSERVATIONS_PER_CENTRE = 10
_MAX_CENTRES = 3
"""A landmark gets another centre for every 10 observations. More match more views, and enlarge the map."""
_ITERATIONS = 3


def summarize(points: Ints, descriptors: Floats) -> Ints:
    """Each observation's cluster. Clusters are numbered from 0, in the order of their points."""
    lengths = np.bincount(points)
    counts = np.minimum(lengths // _OBSERVATIONS_PER_CENTRE + 1, _MAX_CENTRES)
    firsts = (np.cumsum(counts) - counts)[points]
    clusters = firsts + rank_in_group(points, np.arange(len(points))) * counts[points] // lengths[points]
    shared = np.flatnonzero(counts[points] > 1)
    choices = firsts[shared, None] + np.minimum(np.arange(_MAX_CENTRES), counts[points[shared], None] - 1)
    for _ in range(_ITERATIONS):
        centres = cluster_means(clusters, descriptors, counts.sum())
        nearest = np.einsum("nkd,nd->nk", centres[choices], descriptors[shared]).argmax(axis=1)
        clusters[shared] = choices[np.arange(len(shared)), nearest]
    return np.asarray(np.unique(clusters, return_inverse=True)[1])


def cluster_means(clusters: Ints, vectors: Floats, count: int) -> Floats:
    """The mean vector of each of `count` clusters, scaled to unit length."""
    members = sparse.csr_array(
        (np.ones(len(clusters), np.float32), (clusters, np.arange(len(clusters)))), (count, len(clusters))
    )
    return unit(members @ vectors)
