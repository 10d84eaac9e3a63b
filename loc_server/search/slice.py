"""The points of one cell or one orientation slice, ready to be searched."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.features.codec import Codec
from slam_core.features.extractor import Extractor
from slam_core.features.index import Index, InvertedFile, KdForest, MultiIndex, RandomGrids
from slam_core.maps.compressed import read_codec
from slam_core.maps.slices import slice_path
from slam_core.maps.store import MapStore

_BUILT_ON_LOAD: dict[str, Callable[[Floats, int], Index]] = {
    "kdforest": KdForest,
    "imi": MultiIndex,
    "grids": RandomGrids,
}
_BUILT_BYTES_PER_ROW = 800


@dataclass(frozen=True, eq=False)
class Compressed:
    """What a compressed cell keeps of each descriptor besides its code."""

    codec: Codec
    angles: Ints
    views: Ints
    """(rows, 2): views that saw it, the most typical first."""
    cameras: Floats
    """Those views' positions, as offsets from the cell's origin."""


@dataclass(frozen=True, eq=False)
class Slice:
    """One row per descriptor. In a compressed cell a point may have several."""

    ids: Ints
    origin: Floats
    offsets: Floats
    stored: Ints
    """Byte descriptors, or codes."""
    compressed: Compressed | None
    index: Index
    bytes: int
    extractor: Extractor

    def points(self, rows: Ints) -> Floats:
        return np.asarray(self.origin + self.offsets[rows])

    def queries(self, descriptors: Floats) -> Floats:
        """An image's byte descriptors, in the space of this slice's."""
        vectors = self.extractor.dequantize(descriptors)
        return self.compressed.codec.project(vectors) if self.compressed else vectors

    def vectors(self, rows: Ints) -> Floats:
        return _vectors(self.stored.take(rows, axis=0), self.compressed, self.extractor)

    def distances(self, queries: Floats, rows: Ints) -> Floats:
        """From each query to each of its candidates (queries, k). Infinite where a row is -1."""
        asked, slots = np.nonzero(rows >= 0)
        differences = self.vectors(rows[asked, slots])
        differences -= queries.take(asked, axis=0)
        distances = np.full(rows.shape, np.inf, np.float32)
        distances[asked, slots] = np.sqrt(np.einsum("ij,ij->i", differences, differences))
        return distances

    def seen_from_near(self, rows: Ints, position: Floats, slack: float) -> Mask:
        """Whether a camera here could see the rows' points as the map's views did."""
        if not self.compressed:
            return np.ones(rows.shape, bool)
        cameras = self.compressed.cameras[self.compressed.views[rows, 0]]
        reach = np.linalg.norm(self.offsets[rows] - cameras, axis=-1)
        return np.asarray(np.linalg.norm(cameras - (position - self.origin), axis=-1) < 1.5 * reach + slack)


def load_slice(store: MapStore, cell: int, number: int | None, settings: SearchSettings) -> Slice:
    entry, compressed = store.manifest.cells[cell], None
    path = slice_path(entry.name, number)
    names = (
        ("codes", "angles", "views", "cameras")
        if store.manifest.kind == "compressed"
        else ("descriptors", "ids")
    )
    stored_index, offsets, stored, *rest = arrays = [
        store.array(f"{path}/{name}") for name in ("index", "offsets", *names)
    ]
    if store.manifest.kind == "compressed":
        ids = (cell << 32) + np.cumsum(np.append(False, (offsets[1:] != offsets[:-1]).any(axis=1)))
        compressed = Compressed(read_codec(store), *rest)
    else:
        ids = rest[0]
    size = sum(array.nbytes for array in arrays) + ids.nbytes
    if settings.index == "faiss":
        index: Index = InvertedFile.from_bytes(stored_index)
    else:
        index = _BUILT_ON_LOAD[settings.index](_vectors(stored, compressed, store.extractor), settings.seed)
        size = size + _BUILT_BYTES_PER_ROW * len(stored)
    return Slice(ids, np.array(entry.origin), offsets, stored, compressed, index, size, store.extractor)


def _vectors(stored: Ints, compressed: Compressed | None, extractor: Extractor) -> Floats:
    return compressed.codec.decode(stored) if compressed else extractor.dequantize(stored)
