"""Joining pairwise matches into tracks."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from slam_core.arrays import Ints
from slam_core.maps.reconstruction import Observations
from slam_core.runtime.jit import compiled


def chain(links: Ints, count: int) -> tuple[Ints, Ints]:
    """Join links into tracks. Returns ascending track numbers, and the feature that each entry stands for."""
    graph = coo_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(count, count))
    rows = np.unique(links)
    tracks = np.unique(connected_components(graph, directed=False)[1][rows], return_inverse=True)[1]
    order = np.argsort(tracks, kind="stable")
    return tracks[order], rows[order]


def stored_links(seen: Observations, features: Ints) -> Ints:
    """A map's tracks as links from each observation to the next. `features` numbers the observations."""
    return np.asarray(np.column_stack([features[:-1], features[1:]])[seen.points[:-1] == seen.points[1:]])


def join_tracks(links: Ints, views: Ints) -> tuple[Ints, Ints]:
    """Track numbers in ascending order, and the feature that each entry stands for.

    `links` are pairs of features, the surest first, and `views` has each feature's view.
    """
    labels = _labels(links.astype(np.int64), views.astype(np.int64))
    rows = np.flatnonzero(np.bincount(labels)[labels] > 1)
    tracks = np.unique(labels[rows], return_inverse=True)[1]
    order = np.argsort(tracks, kind="stable")
    return tracks[order], rows[order]


@compiled
def _labels(links: Ints, views: Ints) -> Ints:
    """Kruskal's algorithm, skipping each link whose two tracks share a view. A track is a linked list."""
    labels, following = np.arange(len(views)), np.full(len(views), -1)
    seen_at = np.full(views.max() + 1, -1)
    for link in range(len(links)):
        first, second = labels[links[link, 0]], labels[links[link, 1]]
        feature = last = first
        while feature >= 0:
            seen_at[views[feature]], last, feature = link, feature, following[feature]
        feature = second
        while feature >= 0 and seen_at[views[feature]] != link:
            feature = following[feature]
        if feature < 0:
            following[last] = feature = second
            while feature >= 0:
                labels[feature], feature = first, following[feature]
    return labels
