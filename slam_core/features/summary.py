"""A landmark's many descriptors as a few: k-means within each track, for all tracks at once."""

import numpy as np
from scipy import sparse

from slam_core.arrays import Floats, Ints, rank_in_group, unit

_OBSERVATIONS_PER_CENTRE, _MAX_CENTRES = 10, 3
_ITERATIONS = 3


def centre_counts(track_lengths: Ints) -> Ints:
    return np.asarray(np.minimum(track_lengths // _OBSERVATIONS_PER_CENTRE + 1, _MAX_CENTRES))


def summarize(points: Ints, descriptors: Floats) -> Ints:
    """Each observation's cluster. Clusters are numbered from 0, in the order of their points."""
    lengths = np.bincount(points)
    counts = centre_counts(lengths)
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
    """Of unit length."""
    members = sparse.csr_array(
        (np.ones(len(clusters), np.float32), (clusters, np.arange(len(clusters)))), (count, len(clusters))
    )
    return unit(members @ vectors)
