"""The points of one cell or one orientation slice, ready to be searched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints
from slam_core.features.index import Index, InvertedFile, KdForest
from slam_core.features.sift import dequantize
from slam_core.maps.manifest import CellEntry
from slam_core.maps.slices import slice_path
from slam_core.maps.store import MapStore


@dataclass(frozen=True, eq=False)
class Slice:
    ids: Ints
    origin: Floats
    offsets: Floats
    descriptors: Floats
    index: Index
    bytes: int

    def points(self, rows: Ints) -> Floats:
        return np.asarray(self.origin + self.offsets[rows])

    def distances(self, queries: Floats, rows: Ints) -> Floats:
        """From each query to each of its candidates (queries, k). Infinite where a row is -1."""
        asked, slots = np.nonzero(rows >= 0)
        differences = queries[asked] - dequantize(self.descriptors[rows[asked, slots]])
        distances = np.full(rows.shape, np.inf, np.float32)
        distances[asked, slots] = np.sqrt(np.einsum("ij,ij->i", differences, differences))
        return distances


def load_slice(store: MapStore, cell: CellEntry, number: int | None, settings: SearchSettings) -> Slice:
    path = slice_path(cell.name, number)
    ids, offsets, descriptors, stored_index = arrays = [
        store.array(f"{path}/{name}") for name in ("ids", "offsets", "descriptors", "index")
    ]
    size = sum(array.nbytes for array in arrays)
    if settings.index == "kdforest":
        forest = KdForest(dequantize(descriptors), settings.seed)
        return Slice(ids, np.array(cell.origin), offsets, descriptors, forest, size + 6 * descriptors.nbytes)
    return Slice(
        ids, np.array(cell.origin), offsets, descriptors, InvertedFile.from_bytes(stored_index), size
    )
