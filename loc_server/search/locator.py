"""The search's entry point: localizing single images in one stored map."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from loc_server.search.extraction import StrategyMemory
from loc_server.search.pipeline import ImageSearch
from loc_server.search.query import Located, Query
from loc_server.search.retrieval.atlas import Atlas
from loc_server.search.retrieval.place_filter import PlaceModel
from loc_server.settings import SearchSettings
from slam_core.arrays import Image
from slam_core.features.xfeat.extractor import WITHOUT_MODEL, XFEAT
from slam_core.geometry.camera import Camera
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.jpeg import decompress
from slam_core.wire.messages import Jpeg, Prior, Timings
from slam_io.recordings.recording import to_grey

__all__ = ["Located", "Locates", "Locator", "Query"]


class Locates(Protocol):
    """A `Locator` here, or one on another machine."""

    def locate(self, query: Query) -> Located: ...


class Locator:
    """Localizes single images in a stored map. Safe to share between threads."""

    def __init__(self, map_folder: str | Path, settings: SearchSettings | None = None) -> None:
        self.settings = settings or SearchSettings()
        self.atlas = Atlas(Path(map_folder), self.settings)
        if self.atlas.learned_extractor:
            self.atlas.learned_extractor.load()  # A damaged model is reported now, and not to a client.

    @property
    def limitation(self) -> str | None:
        """Why only SIFT is used, in one line for the user. None if the learned features are too."""
        if self.atlas.learned_extractor:
            return None
        if XFEAT.is_installed:
            return (
                f"the map {self.atlas.store.folder} holds only SIFT, which fails at night: "
                "`anchorslam map upgrade` adds the learned features"
            )
        return WITHOUT_MODEL

    @property
    def place_model(self) -> PlaceModel:
        return self.atlas.retrieval.place_model

    def localize(
        self,
        image: Image,
        camera: Camera,
        prior: Prior | None = None,
        *,
        calibrated: bool = True,
        memory: StrategyMemory | None = None,
    ) -> Located:
        """`image` is 8-bit grey or BGR. If not `calibrated`, the focal length is estimated too.

        Images of one recording may share a `memory`, so that each first tries the features that localized
        the one before.
        """
        camera.check_fits(image)
        memory = memory or StrategyMemory()
        described = Jpeg(b"", camera, not calibrated)
        query = Query(described, prior or Prior(), first=memory.first, coarse_first=memory.coarse_first)
        located = self.search(to_grey(image), query)
        memory.record(located.fix is not None, located.strategy)
        return located

    def locate(self, query: Query) -> Located:
        """Localize an image as it came over the wire."""
        watch = Stopwatch()
        return self.search(decompress(query.image), query, watch)

    def search(self, grey: Image, query: Query, watch: Stopwatch | None = None) -> Located:
        """Localize a decoded image. `watch` was started before the decoding."""
        watch = watch or Stopwatch()
        decode_ms = watch.lap_ms()
        search = ImageSearch.of(grey, query, self.atlas)
        located = search.run()
        extract_ms = search.image.extract_ms
        timings = Timings(
            extract_ms=decode_ms + extract_ms, match_ms=watch.lap_ms() - extract_ms, cpu_ms=watch.cpu_ms
        )
        return replace(located, threshold=search.solver.threshold, timings=timings)
