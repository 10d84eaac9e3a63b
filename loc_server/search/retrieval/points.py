"""The points of one cell, ready to be searched: an orientation slice of its SIFT, or its learned features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.features.codec import Codec
from slam_core.features.extractor import Extractor
from slam_core.features.index import Index, InvertedFile, KdForest, MultiIndex, RandomGrids
from slam_core.maps.compressed import LEARNED_CODEC, read_codec
from slam_core.maps.slices import learned_path, slice_path
from slam_core.maps.store import MapStore
from slam_core.maps.uncertainty import PointUncertainty
from slam_core.maps.view_lists import ViewLists

_BUILT_ON_LOAD: dict[str, Callable[[Floats, int], Index]] = {
    "kdforest": KdForest,
    "imi": MultiIndex,
    "grids": RandomGrids,
}
_BUILT_BYTES_PER_ROW = 800
FIRST_LEARNED_ID = 1 << 60


@dataclass(frozen=True, eq=False)
class Compressed:
    """What a compressed cell keeps of each SIFT descriptor besides its code."""

    codec: Codec
    angles: Ints
    views: Ints
    """(rows, 2): views that saw it, the most typical first."""
    cameras: Floats
    """Those views' positions, as offsets from the cell's origin."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """Map points of one kind of feature, one row per descriptor. A point may have several."""

    ids: Ints
    origin: Floats
    offsets: Floats
    stored: Ints
    """Byte descriptors, or codes."""
    packed_uncertainty: Floats | None
    """Maps of the first release have none."""
    extractor: Extractor
    compressed: Compressed | None = None
    bytes: int

    def points(self, rows: Ints) -> Floats:
        return np.asarray(self.origin + self.offsets[rows])

    def uncertainty(self, rows: Ints) -> PointUncertainty:
        if self.packed_uncertainty is None:
            return PointUncertainty(np.zeros((len(rows), 3)), *np.zeros((3, len(rows))))
        return PointUncertainty.unpacked(self.packed_uncertainty.take(rows, axis=0))

    def queries(self, descriptors: Floats) -> Floats:
        """An image's byte descriptors, in the space of these points'."""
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Slice(Points):
    """SIFT points, searched all at once through an index."""

    index: Index


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedPoints(Points):
    """Learned points, searched view by view."""

    lists: ViewLists


def load_slice(store: MapStore, cell: int, number: int | None, settings: SearchSettings) -> Slice:
    """Load one orientation slice of a cell, or with None the whole cell."""
    entry, compressed = store.manifest.cells[cell], None
    path, is_compressed = slice_path(entry.name, number), store.manifest.kind == "compressed"
    names = ("codes", "angles", "views", "cameras") if is_compressed else ("descriptors", "ids")
    stored_index, offsets, stored, *rest = arrays = [
        store.array(f"{path}/{name}") for name in ("index", "offsets", *names)
    ]
    if is_compressed:
        ids, compressed = _ids_by_position(cell, offsets), Compressed(read_codec(store), *rest)
    else:
        ids = rest[0]
    uncertainty = store.array(f"{path}/uncertainty") if store.has(f"{path}/uncertainty") else None
    size = sum(array.nbytes for array in (*arrays, ids, uncertainty) if array is not None)
    if settings.index == "faiss":
        index: Index = InvertedFile.from_bytes(stored_index)
    else:
        index = _BUILT_ON_LOAD[settings.index](_vectors(stored, compressed, store.extractor), settings.seed)
        size = size + _BUILT_BYTES_PER_ROW * len(stored)
    return Slice(
        ids=ids,
        origin=np.array(entry.origin),
        offsets=offsets,
        stored=stored,
        packed_uncertainty=uncertainty,
        extractor=store.extractor,
        compressed=compressed,
        bytes=size,
        index=index,
    )


def load_learned(store: MapStore, cell: int, extractor: Extractor) -> LearnedPoints:
    """Load a cell's learned points. Compressed descriptors are decoded once, here."""
    entry = store.manifest.cells[cell]
    path = learned_path(entry.name)
    offsets, uncertainty = store.array(f"{path}/offsets"), store.array(f"{path}/uncertainty")
    if store.manifest.kind == "compressed":
        ids = _ids_by_position(cell, offsets)
        stored = extractor.quantize(read_codec(store, LEARNED_CODEC).restore(store.array(f"{path}/codes")))
    else:
        ids, stored = store.array(f"{path}/ids").astype(np.int64), store.array(f"{path}/descriptors")
    lists = ViewLists.read(store, path)
    return LearnedPoints(
        ids=ids + FIRST_LEARNED_ID,
        origin=np.array(entry.origin),
        offsets=offsets,
        stored=stored,
        packed_uncertainty=uncertainty,
        extractor=extractor,
        bytes=sum(array.nbytes for array in (ids, offsets, stored, uncertainty, lists.rows)),
        lists=lists,
    )


def _ids_by_position(cell: int, offsets: Floats) -> Ints:
    """A compressed cell stores no ids: a point's rows follow each other, and repeat its position."""
    return np.asarray((cell << 32) + np.cumsum(np.append(False, (offsets[1:] != offsets[:-1]).any(axis=1))))


def _vectors(stored: Ints, compressed: Compressed | None, extractor: Extractor) -> Floats:
    return compressed.codec.decode(stored) if compressed else extractor.dequantize(stored)
