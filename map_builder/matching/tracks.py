"""Joining pairwise matches into tracks that have at most one feature in each view.

Plain connected components would let one false match fuse two long tracks. With learned keypoints, which
lie close together and match their neighbours easily, they would fuse much of a scene.
"""

import numpy as np

from slam_core.arrays import Ints
from slam_core.maps.reconstruction import Observations
from slam_core.runtime.jit import compiled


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
    labels = np.arange(len(views))
    following = np.full(len(views), -1)
    seen_at = np.full(views.max() + 1 if len(views) else 0, -1)
    for link in range(len(links)):
        first, second = labels[links[link, 0]], labels[links[link, 1]]
        feature = last = first
        while feature >= 0:
            seen_at[views[feature]] = link
            last = feature
            feature = following[feature]
        feature = second
        while feature >= 0 and seen_at[views[feature]] != link:
            feature = following[feature]
        if feature < 0:
            following[last] = feature = second
            while feature >= 0:
                labels[feature] = first
                feature = following[feature]
    return labels
