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
from slam_core.maps.contents.cells import LEARNED_CODEC, ViewLists, learned_path, read_codec, slice_path
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.store import MapStore

_BUILT_ON_LOAD: dict[str, Callable[[Floats, int], Index]] = {
    "kdforest": KdForest,
    "imi": MultiIndex,
    "grids": RandomGrids,
}
"""The kinds of index that a map does not store."""
_BUILT_BYTES_PER_ROW = 800
"""The memory that such an index takes for each descriptor."""
FIRST_LEARNED_ID = 1 << 60
"""Added to the ids of learned points, so that they never equal those of SIFT's."""


@dataclass(frozen=True, eq=False)
class Compressed:
    """What a compressed cell keeps of each SIFT descriptor besides its code."""

    codec: Codec
    angles: Ints
    """The keypoint's orientation from the vertical, in one byte."""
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
    """Positions relative to `origin`, in float32."""
    stored: Ints
    """Byte descriptors, or in a compressed cell their product-quantization codes."""
    packed_uncertainty: Floats | None
    """None in maps of format 1, whose points count as exact."""
    extractor: Extractor
    compressed: Compressed | None = None
    bytes: int
    """The memory that all of this takes."""

    def points(self, rows: Ints) -> Floats:
        return np.asarray(self.origin + self.offsets[rows])

    def uncertainty(self, rows: Ints) -> PointUncertainty:
        if self.packed_uncertainty is None:
            return PointUncertainty(np.zeros((len(rows), 3)), *np.zeros((3, len(rows))))
        return PointUncertainty.unpacked(self.packed_uncertainty.take(rows, axis=0))

    def queries(self, descriptors: Floats) -> Floats:
        """An image's byte descriptors, as vectors that can be compared with `vectors`."""
        vectors = self.extractor.dequantize(descriptors)
        return self.compressed.codec.project(vectors) if self.compressed else vectors

    def vectors(self, rows: Ints) -> Floats:
        return _vectors(self.stored.take(rows, axis=0), self.compressed, self.extractor)

    def ranked(self, queries: Floats, rows: Ints) -> tuple[Ints, Floats]:
        """Each query's candidate `rows` (queries, k) sorted by distance, and the distances. -1 is no row."""
        asked, slots = np.nonzero(rows >= 0)
        differences = self.vectors(rows[asked, slots])
        differences -= queries.take(asked, axis=0)
        distances = np.full(rows.shape, np.inf, np.float32)
        distances[asked, slots] = np.sqrt(np.einsum("ij,ij->i", differences, differences))
        order = distances.argsort(axis=1)
        return np.take_along_axis(rows, order, 1), np.take_along_axis(distances, order, 1)

    def seen_from_near(self, rows: Ints, position: Floats, slack: float) -> Mask:
        """Whether the position is near each row's view: within 1.5 times the point's range, plus slack.

        Only a compressed cell stores its rows' views. In any other, all rows pass.
        """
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
    entry = store.manifest.cells[cell]
    path = slice_path(entry.name, number)
    is_compressed = store.manifest.kind == "compressed"
    names = ("codes", "angles", "views", "cameras") if is_compressed else ("descriptors", "ids")
    stored_index, offsets, stored, *rest = arrays = [
        store.array(f"{path}/{name}") for name in ("index", "offsets", *names)
    ]
    compressed = Compressed(read_codec(store), *rest) if is_compressed else None
    ids = _ids_by_position(cell, offsets) if is_compressed else rest[0]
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
    offsets = store.array(f"{path}/offsets")
    uncertainty = store.array(f"{path}/uncertainty")
    if store.manifest.kind == "compressed":
        ids = _ids_by_position(cell, offsets)
        stored = extractor.quantize(read_codec(store, LEARNED_CODEC).restore(store.array(f"{path}/codes")))
    else:
        ids = store.array(f"{path}/ids").astype(np.int64)
        stored = store.array(f"{path}/descriptors")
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
    """Ids for a compressed cell, which stores none: consecutive rows with equal positions are one point."""
    return np.asarray((cell << 32) + np.cumsum(np.append(False, (offsets[1:] != offsets[:-1]).any(axis=1))))


def _vectors(stored: Ints, compressed: Compressed | None, extractor: Extractor) -> Floats:
    return compressed.codec.decode(stored) if compressed else extractor.dequantize(stored)
