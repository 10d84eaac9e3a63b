"""Image retrieval: the views of a map whose global descriptors are most similar to a query's."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from loc_server.search.retrieval.place_filter import PlaceModel
from loc_server.search.retrieval.points import LearnedPoints
from slam_core.arrays import Floats, Ints
from slam_core.geometry.upright import angle_between_deg
from slam_core.maps.contents.places import RetrievalIndex
from slam_core.maps.store import MapStore

_ELSEWHERE_SHARE = 0.1
"""A view shows another place than a pose if it sees under a tenth as many of its inliers as the best view."""
_MAX_TURN_DEG = 75.0
"""A view whose heading is further from the compass's cannot show the same things."""


class Retrieval:
    """A map's retrieval indexes, each loaded when it is first needed."""

    def __init__(self, store: MapStore, has_learned: bool, matched_views: int) -> None:
        self._store = store
        self._has_learned = has_learned
        self._count = matched_views

    def index(self, learned: bool) -> RetrievalIndex:
        """The index for one kind of local feature. A user's own network replaces the one over SIFT."""
        return self._learned if learned else self._classic

    @cached_property
    def place_model(self) -> PlaceModel:
        """The place filter's observation model, over a user's network, or else XFeat, or else SIFT."""
        learned = self._has_learned and not self._classic.network
        return PlaceModel(self.index(learned), self._store.manifest.frame)

    def similar_views(
        self, points: LearnedPoints, global_descriptor: Floats, heading_deg: float | None
    ) -> Ints:
        """The cell's most similar views, together with the most similar of those that face the heading."""
        index = self._learned
        rows = facing = self._ranked(points, global_descriptor)
        if heading_deg is not None:
            facing = rows[angle_between_deg(index.headings_deg[rows], heading_deg) < _MAX_TURN_DEG]
        return np.asarray(index.views[np.union1d(rows[: self._count], facing[: self._count])])

    def similar_views_elsewhere(
        self, points: LearnedPoints, global_descriptor: Floats, inlier_ids: Ints
    ) -> Ints:
        """The most similar of the cell's views that see hardly any of a pose's inliers."""
        shared = points.lists.counts(np.isin(points.ids, inlier_ids))
        views = self._learned.views[self._ranked(points, global_descriptor)]
        elsewhere = points.lists.views[shared <= _ELSEWHERE_SHARE * shared.max()]
        return np.asarray(views[np.isin(views, elsewhere)][: self._count])

    def _ranked(self, points: LearnedPoints, global_descriptor: Floats) -> Ints:
        """The learned index's rows for the cell's views, the most similar first."""
        rows = np.searchsorted(self._learned.views, points.lists.views)
        similarities = self._learned.global_descriptors[rows].astype(np.float32) @ global_descriptor
        return rows[np.argsort(-similarities)]

    @cached_property
    def _classic(self) -> RetrievalIndex:
        return RetrievalIndex(self._store)

    @cached_property
    def _learned(self) -> RetrievalIndex:
        return RetrievalIndex(self._store, learned=True)
