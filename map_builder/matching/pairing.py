"""Which views to match with which, and their matches."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from map_builder.resuming.checkpoints import Arrays, Checkpoints, key_of
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.features.extractor import Extractor
from slam_core.features.matching import mutual_nearest
from slam_core.features.vlad import Pca, train_words, vlad
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.maps.reconstruction import Observations
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers

Matches = dict[tuple[int, int], Ints]
"""For a pair of views, rows of (feature in the first, feature in the second)."""

_NEIGHBOURS = (1, 2, 4, 9)  # The widest pairs are what fixes the points' depths.
_RETRIEVED = 2
_FEW_VIEWS = 40
_RATIO = 0.8
_BLOCK = 512  # Rows of cosines at a time. A whole table leaves the cache, and takes twice as long.


def choose_pairs(images: Sequence[ViewFeatures], seed: int, first_new: int = 0) -> list[tuple[int, int]]:
    """Pair each view with its neighbours in time, and with retrieved ones. Old views are not paired."""
    count = len(images)
    # A few photos are cheap to match widely, and need it, as they overlap less than video does.
    steps, retrieved = (_NEIGHBOURS, _RETRIEVED) if count - first_new > _FEW_VIEWS else (range(1, 5), 4)
    pairs = {(first, first + step) for step in steps for first in range(first_new, count - step)}
    descriptors = global_descriptors(images, seed)
    for view in range(first_new, count):
        similar = np.argsort(descriptors @ -descriptors[view])
        others = [
            *similar[(similar >= first_new) & (np.abs(similar - view) > max(steps))][:retrieved],
            *similar[similar < first_new][:4],
        ]
        pairs |= {(min(view, int(other)), max(view, int(other))) for other in others}
    return sorted(pairs)


def global_descriptors(images: Sequence[ViewFeatures], seed: int) -> Floats:
    """Each view's VLAD vector, under a vocabulary and a PCA that are trained on these views."""
    words = train_words([image.features.descriptors for image in images], images[0].extractor, seed)
    vectors = np.array(
        [vlad(image.extractor.dequantize(image.features.descriptors), words) for image in images]
    )
    return Pca.train(vectors)(vectors)


def match_pairs(
    images: Sequence[ViewFeatures],
    pairs: list[tuple[int, int]],
    workers: Workers,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Matches:
    descriptors = [image.features.descriptors for image in images]
    keys = list(map(key_of, descriptors))
    jobs = ((key_of(keys[a], keys[b], _RATIO), (descriptors[a], descriptors[b])) for a, b in pairs)
    found = progress.over(
        checkpoints.map(workers, partial(_match_pair, images[0].extractor), jobs),
        "Matching views",
        len(pairs),
    )
    return {pair: rows for pair, (rows,) in zip(pairs, found, strict=True)}


def _match_pair(extractor: Extractor, pair: tuple[Floats, Floats]) -> Arrays:
    return (match_descriptors(extractor, pair),)


def match_descriptors(extractor: Extractor, pair: tuple[Floats, Floats]) -> Ints:
    """Exact nearest neighbours that pass the ratio test, one to one."""
    if min(map(len, pair)) < 2:
        return np.empty((0, 2), np.int64)
    first, second = map(extractor.dequantize, pair)
    blocks = [_two_nearest(first[row : row + _BLOCK] @ second.T) for row in range(0, len(first), _BLOCK)]
    nearest, best, runner_up = map(np.concatenate, zip(*blocks, strict=True))
    distinct = np.flatnonzero(1 - best < _RATIO**2 * (1 - runner_up))
    kept = distinct[best_per_group(nearest[distinct], -best[distinct])]
    return np.column_stack([kept, nearest[kept]])


def match_learned(first: Ints, second: Ints) -> tuple[Ints, Floats]:
    """Pairs of rows whose descriptors are each other's nearest, and their cosines. Many are false."""
    cosines = XFEAT.dequantize(first) @ XFEAT.dequantize(second).T
    rows = mutual_nearest(cosines, XFEAT.thresholds.unguided)
    return rows, cosines[*rows.T]


def _two_nearest(cosines: Floats) -> tuple[Ints, Floats, Floats]:
    """Each row's best column, its cosine, and the second best cosine. The table is overwritten."""
    rows, nearest = np.arange(len(cosines)), cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    cosines[rows, nearest] = -1
    return nearest, best, cosines.max(axis=1)


def stored_matches(seen: Observations, places: Ints) -> Matches:
    """A map's tracks, as matches between every observation of one and the next two."""
    links = [
        np.flatnonzero(seen.points[step:] == seen.points[:-step])[:, None] + (0, step) for step in (1, 2)
    ]
    rows = np.vstack(links)
    rows = np.take_along_axis(rows, seen.views[rows].argsort(axis=1), axis=1)
    pairs, groups, counts = np.unique(seen.views[rows], axis=0, return_inverse=True, return_counts=True)
    features = np.split(places[rows][np.argsort(groups.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    return {(int(first), int(second)): found for (first, second), found in zip(pairs, features, strict=True)}
