"""A stored map as the server uses it: slices loaded on demand, and held within a memory budget."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from loc_server.search.retrieval.points import LearnedPoints, Points, Slice, load_learned, load_slice
from loc_server.search.retrieval.views import Retrieval
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints
from slam_core.errors import MapError
from slam_core.features.xfeat.lighterglue import installed_lighterglue
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.patches import MapPatches
from slam_core.maps.store import MapStore

_Points = TypeVar("_Points", bound=Points)
_COMMON_CAMERAS = 4
_PREFETCH_REACH = 0.2
"""A cell is loaded ahead once a session is within this share of a cell's side from it."""
_PREFETCH_MIN_CELLS = 5
"""In a memory budget that holds fewer cells, loading ahead would evict the cell in use."""


class SliceKey(NamedTuple):
    cell: int
    facing: int | None = None
    """The number of an orientation slice, or None for the whole cell."""


class Atlas:
    """A map and the settings that it is searched with. Safe to share between threads."""

    def __init__(self, folder: Path, settings: SearchSettings) -> None:
        self.store = MapStore(folder)
        self.frame = self.store.manifest.frame
        self.cells = self.store.manifest.cells
        learned = self.store.learned_extractor
        self.learned_extractor = learned if learned and learned.is_installed else None
        """None unless the map has learned features, and their model is installed."""
        self.lighterglue = (
            installed_lighterglue() if self.learned_extractor and settings.glued_views else None
        )
        self.settings = settings
        self.retrieval = Retrieval(self.store, self.learned_extractor is not None, settings.matched_views)
        self._lows = np.array([cell.low for cell in self.cells]).reshape(-1, 2)
        self._highs = np.array([cell.high for cell in self.cells]).reshape(-1, 2)
        self._loaded: OrderedDict[SliceKey | tuple[int, str], Points] = OrderedDict()
        self._lock = threading.Lock()
        self._fetching = threading.Lock()

    @property
    def loaded_bytes(self) -> int:
        return sum(loaded.bytes for loaded in list(self._loaded.values()))

    @cached_property
    def patches(self) -> MapPatches | None:
        """None if the map has no patches, or the settings turn them off."""
        return MapPatches.read(self.store) if self.settings.guided and self.settings.patches else None

    @cached_property
    def view_poses(self) -> list[Rigid]:
        return [view.world_from_camera for view in self.store.views()]

    @cached_property
    def cameras(self) -> list[Camera]:
        """The cameras that took most of the map's views."""
        counts = Counter(view.camera for view in self.store.views())
        return [camera for camera, _ in counts.most_common(_COMMON_CAMERAS)]

    def preload(self) -> None:
        """Check the files and load the cells now, as far as half of the memory budget goes."""
        if self.store.bytes < self.settings.memory_bytes / 2:
            self.store.verify()
        for number, cell in enumerate(self.cells):
            for facing in (None, *(cell.slices if self.settings.index == "faiss" else ())):
                if self.loaded_bytes > self.settings.memory_bytes / 2:
                    return
                self.slice(SliceKey(number, facing))
            self.learned(number)

    def cells_near(self, position: Floats, radius: float) -> Ints:
        """The cells within the radius, nearest first. The nearest is always among them."""
        ground = self.frame.ground(position)
        distances = np.linalg.norm(ground - np.clip(ground, self._lows, self._highs), axis=1)
        order = np.argsort(distances, kind="stable")
        return order[: max(1, int((distances <= radius).sum()))]

    def fetch_around(self, position: Floats) -> None:
        """Load, in the background, the cells that a session here is about to walk into."""
        reach = _PREFETCH_REACH * (self.store.manifest.cell_size or 0)
        missing = [
            cell for cell in self.cells_near(position, reach).tolist() if SliceKey(cell) not in self._loaded
        ]
        largest = max((loaded.bytes for loaded in list(self._loaded.values())), default=0)
        if (
            missing
            and _PREFETCH_MIN_CELLS * largest < self.settings.memory_bytes
            and self._fetching.acquire(blocking=False)
        ):
            threading.Thread(target=self._fetch, args=(missing[0],)).start()

    def _fetch(self, cell: int) -> None:
        try:
            with contextlib.suppress(MapError):  # The request that needs the cell will report it.
                self.slice(SliceKey(cell))
                self.learned(cell)
        finally:
            self._fetching.release()

    def slice(self, key: SliceKey) -> Slice:
        """The SIFT points of a cell, or of one of its orientation slices."""
        return self._held(key, lambda: load_slice(self.store, *key, self.settings))

    def learned(self, cell: int) -> LearnedPoints | None:
        """The cell's learned points, if it has any and they can be used."""
        if not ((extractor := self.learned_extractor) and self.cells[cell].learned_points):
            return None
        return self._held((cell, extractor.name), lambda: load_learned(self.store, cell, extractor))

    def _held(self, key: SliceKey | tuple[int, str], load: Callable[[], _Points]) -> _Points:
        """Get points from memory, or load them and evict the least recently used beyond the budget."""
        with self._lock:
            if key in self._loaded:
                self._loaded.move_to_end(key)
                return cast(_Points, self._loaded[key])
        loaded = load()
        with self._lock:
            self._loaded[key] = loaded
            while len(self._loaded) > 1 and self.loaded_bytes > self.settings.memory_bytes:
                self._loaded.popitem(last=False)
        return loaded
