"""One query's image, and its features under each strategy."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property

from loc_server.search.query import Query
from loc_server.search.retrieval.atlas import Atlas
from loc_server.search.retrieval.views import Retrieval
from loc_server.search.strategies import Strategy
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Image
from slam_core.features.extractor import Features
from slam_core.features.roll import image_roll_deg


@dataclass(frozen=True, eq=False)
class QueryFeatures:
    features: Features
    learned: bool
    grey: Image
    retrieval: Retrieval

    @cached_property
    def global_descriptor(self) -> Floats:
        """In the retrieval index of this kind of feature."""
        return self.retrieval.index(self.learned).describe(self.grey, self.features.descriptors)


class QueryImage:
    """Extracts each strategy's features once, when they are first asked for."""

    def __init__(
        self, grey: Image, query: Query, atlas: Atlas, retrieval: Retrieval, settings: SearchSettings
    ) -> None:
        self.grey, self._query, self._atlas = grey, query, atlas
        self._retrieval, self._settings = retrieval, settings
        self._extracted: dict[Strategy, QueryFeatures] = {}
        self.up_in_camera = query.prior.up_in_camera
        """By the device's sensors, or else by the session's own pose."""
        if self.up_in_camera is None and query.expected:
            self.up_in_camera = atlas.frame.level_from_world[2] @ query.expected.rotation
        self.extract_ms = 0.0

    def features(self, strategy: Strategy) -> QueryFeatures:
        if strategy not in self._extracted:
            started_s, camera, atlas = time.perf_counter(), self._query.image.camera, self._atlas
            guided = self._query.expected is not None and self._settings.guided
            settings = strategy.settings(
                camera, self._settings.sift, image_roll_deg(self.up_in_camera), guided
            )
            extractor = (strategy.learned and atlas.learned_extractor) or atlas.store.extractor
            features = extractor.extract(self.grey, camera, settings)
            self._extracted[strategy] = QueryFeatures(features, strategy.learned, self.grey, self._retrieval)
            self.extract_ms += 1000 * (time.perf_counter() - started_s)
        return self._extracted[strategy]
