"""Image retrieval: the views that look like a query, and the cells that hold them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from loc_server.search.retrieval.atlas import Atlas
from loc_server.search.retrieval.place_filter import PlaceModel
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import LearnedPoints
from slam_core.arrays import Floats, Ints
from slam_core.geometry.upright import angle_between_deg
from slam_core.maps.places import RetrievalIndex

_MATCHED_VIEWS = 5
_ELSEWHERE_SHARE = 0.1
_MAX_TURN_DEG = 75.0  # From a compass heading to a view's that may still show the same things.


class Retrieval:
    """A map's retrieval indexes, each loaded when it is first needed."""

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas

    def index(self, learned: bool) -> RetrievalIndex:
        """The index for one kind of local feature. A user's own network stands in for SIFT's."""
        return self._learned if learned else self._classic

    @cached_property
    def place_model(self) -> PlaceModel:
        """The place filter's model, over the best whole-image descriptor that there is."""
        learned = self._atlas.learned_extractor is not None and not self._classic.network
        return PlaceModel(self.index(learned), self._atlas.frame)

    def similar_views(self, points: LearnedPoints, global_descriptor: Floats, prior: PosePrior) -> Ints:
        """The cell's most similar views, with more of them where the prior rules out the best."""
        index, rows = self._learned, self._ranked(points, global_descriptor)
        plausible = rows
        if prior.heading_deg is not None:
            plausible = rows[angle_between_deg(index.headings_deg[rows], prior.heading_deg) < _MAX_TURN_DEG]
        return np.asarray(index.views[np.union1d(rows[:_MATCHED_VIEWS], plausible[:_MATCHED_VIEWS])])

    def similar_views_elsewhere(
        self, points: LearnedPoints, global_descriptor: Floats, inlier_ids: Ints
    ) -> Ints:
        """The most similar of the cell's views that see hardly any of a pose's inliers."""
        shared = points.lists.counts(np.isin(points.ids, inlier_ids))
        views = self._learned.views[self._ranked(points, global_descriptor)]
        elsewhere = points.lists.views[shared <= _ELSEWHERE_SHARE * shared.max()]
        return np.asarray(views[np.isin(views, elsewhere)][:_MATCHED_VIEWS])

    def _ranked(self, points: LearnedPoints, global_descriptor: Floats) -> Ints:
        """The index's rows for the cell's views, the most similar first."""
        rows = np.searchsorted(self._learned.views, points.lists.views)
        return rows[
            np.argsort(self._learned.global_descriptors[rows].astype(np.float32) @ -global_descriptor)
        ]

    @cached_property
    def _classic(self) -> RetrievalIndex:
        return RetrievalIndex(self._atlas.store)

    @cached_property
    def _learned(self) -> RetrievalIndex:
        return RetrievalIndex(self._atlas.store, learned=True)
