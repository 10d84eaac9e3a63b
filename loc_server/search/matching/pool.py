"""The matches that one image has found in one cell, under all the strategies tried so far."""

from __future__ import annotations

import numpy as np

from loc_server.search.matching.matches import Matches, match_view
from loc_server.search.retrieval.points import LearnedPoints
from slam_core.arrays import Ints
from slam_core.features.extractor import Features


class MatchPool:
    """The two kinds of feature add up. Learned features of several scales do not.

    Each further scale would bring its own chance matches, until any look-alike had enough.
    """

    def __init__(self) -> None:
        self._sift: list[Matches] = [Matches.none()]
        self._learned: dict[int, Matches] = {}
        self._learned_features: Features | None = None

    def add_sift(self, matches: Matches) -> Matches:
        self._sift.append(matches)
        return matches

    def add_views(self, features: Features, points: LearnedPoints, views: Ints) -> Matches:
        """Match learned features against views, each only once. Returns the matches to these views."""
        if features is not self._learned_features:
            self._learned, self._learned_features = {}, features
        for view in set(views.tolist()) - self._learned.keys():
            self._learned[view] = match_view(features, points, view)
        return _distinct([self._learned[view] for view in views.tolist()])

    def all(self) -> Matches:
        return Matches.join([*self._sift, *(self._learned[view] for view in sorted(self._learned))])


def _distinct(sets: list[Matches]) -> Matches:
    """Views that share a point often give the same match."""
    matches = Matches.join([Matches.none(), *sets])
    features = np.unique(matches.rays[:, 0], return_inverse=True)[1]
    points = np.unique(matches.ids, return_inverse=True)[1]
    return matches[np.unique(features * len(matches) + points, return_index=True)[1]]
