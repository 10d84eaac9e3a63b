"""Approximate nearest-neighbour indexes over descriptors.

An index only proposes candidates. Their distances are then taken from the stored descriptors,
so that every index is judged by the same thresholds.
"""

from __future__ import annotations

import threading
from typing import Any, Protocol

import cv2
import faiss
import numpy as np

from slam_core.arrays import Floats, Ints, expand_ranges, rank_in_group


class Index(Protocol):
    def search(self, queries: Floats, count: int) -> Ints:
        """The rows (queries, count) of near descriptors, filled up with -1."""


def _train_briefly(clustering: Any, seed: int) -> None:
    """Set Faiss's k-means to 8 iterations, and stop its warning about a small training set."""
    clustering.seed = seed
    clustering.niter = 8
    clustering.min_points_per_centroid = 1


class InvertedFile:
    """Faiss: an inverted file of 4-bit product codes, scanned with SIMD, or exact search in a small set."""

    _EXACT_BELOW = 300  # Fewer descriptors cannot train the quantizers.
    _PROBES = 12  # The lists that a query scans. More find more true neighbours, and take longer.

    def __init__(self, index: Any) -> None:
        self._index = index

    @classmethod
    def build(cls, descriptors: Floats, seed: int = 0) -> InvertedFile:
        count, size = descriptors.shape
        if count < cls._EXACT_BELOW:
            index: Any = faiss.IndexFlatL2(size)
        else:
            index = faiss.index_factory(size, f"IVF{int(1.5 * count**0.5)},PQ{size // 4}x4fs")
            for clustering in (index.cp, index.pq.cp):
                _train_briefly(clustering, seed)
                clustering.max_points_per_centroid = 64
            index.nprobe = cls._PROBES
            index.train(descriptors)
        index.add(descriptors)
        return cls(index)

    @classmethod
    def from_bytes(cls, data: Ints) -> InvertedFile:
        return cls(faiss.deserialize_index(np.array(data)))

    def to_bytes(self) -> Ints:
        return np.asarray(faiss.serialize_index(self._index))

    def search(self, queries: Floats, count: int) -> Ints:
        return np.asarray(self._index.search(queries, count)[1])


class KdForest:
    """FLANN's randomized kd-trees (Muja and Lowe 2009), as Ventura et al. use them."""

    _TREES = 4
    _CHECKS = 128  # The leaves that a query visits. More find more true neighbours, and take longer.

    def __init__(self, descriptors: Floats, seed: int = 0) -> None:
        cv2.setRNGSeed(seed)
        self._descriptors = np.ascontiguousarray(descriptors)  # FLANN only borrows them.
        self._forest = cv2.flann.Index(self._descriptors, {"algorithm": 1, "trees": self._TREES})
        self._lock = threading.Lock()

    def search(self, queries: Floats, count: int) -> Ints:
        count = min(count, len(self._descriptors))
        with self._lock:
            rows, _ = self._forest.knnSearch(queries, count, params={"checks": self._CHECKS})
        return np.asarray(rows, np.int64)


class MultiIndex:
    """The inverted multi-index (Babenko and Lempitsky 2012): each half of a descriptor has its own words."""

    _PROBES = 48  # The lists that a query scans. There is one for each pair of words, so each is short.

    def __init__(self, descriptors: Floats, seed: int = 0) -> None:
        count, size = descriptors.shape
        bits = int(np.clip(np.log2(count / 8) / 2, 1, 10))
        self._index: Any = faiss.index_factory(size, f"IMI2x{bits},SQ8")
        _train_briefly(faiss.downcast_index(self._index.quantizer).pq.cp, seed)
        self._index.nprobe = min(self._PROBES, 4**bits)
        self._index.train(descriptors[:: count // 30_000 + 1])
        self._index.add(descriptors)

    def search(self, queries: Floats, count: int) -> Ints:
        return np.asarray(self._index.search(queries, count)[1])


class RandomGrids:
    """Random grids (Aiger et al. 2013): neighbours share a cell of a randomly rotated and shifted grid.

    Nothing is trained. Each grid looks at a few random directions, which keeps its cells wide.
    """

    _GRIDS = 16
    _PER_CELL = 12  # The most candidates that one grid's cell gives a query.
    _CELL_SIGMAS = 2.0  # A cell's side, in standard deviations of the data along each direction.

    def __init__(self, descriptors: Floats, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        directions = max(int(1.05 * np.log2(len(descriptors))) - 1, 1)
        # Directions are drawn as the data spreads, or most of them would measure only noise.
        mixed = rng.normal(size=(self._GRIDS * directions, 64)) @ (
            descriptors[rng.integers(len(descriptors), size=64)] - descriptors.mean(axis=0)
        )
        axes = mixed / (self._CELL_SIGMAS * (descriptors[:5000] @ mixed.T).std(axis=0)[:, None] + 1e-9)
        self._axes = axes.astype(np.float32)
        self._shifts = rng.random(len(axes), np.float32)
        self._hashes = rng.integers(2**40, size=directions)
        self._descriptors = descriptors
        keys = self._keys(descriptors).T
        self._rows = keys.argsort(axis=1)
        self._sorted_keys = np.take_along_axis(keys, self._rows, axis=1)

    def search(self, queries: Floats, count: int) -> Ints:
        pairs = []
        for keys, stored, rows in zip(self._keys(queries).T, self._sorted_keys, self._rows, strict=True):
            starts = np.searchsorted(stored, keys)
            sizes = np.minimum(np.searchsorted(stored, keys, "right") - starts, self._PER_CELL)
            pairs.append(
                np.repeat(np.arange(len(queries)), sizes) * len(rows) + rows[expand_ranges(starts, sizes)]
            )
        asked, rows = np.divmod(np.unique(np.concatenate(pairs)), len(self._descriptors))
        differences = queries[asked] - self._descriptors[rows]
        ranks = rank_in_group(asked, np.einsum("ij,ij->i", differences, differences))
        found = np.full((len(queries), count), -1)
        found[asked[ranks < count], ranks[ranks < count]] = rows[ranks < count]
        return found

    def _keys(self, vectors: Floats) -> Ints:
        cells = np.floor(vectors @ self._axes.T + self._shifts).astype(np.int16)
        return np.asarray(cells.reshape(len(vectors), self._GRIDS, -1) @ self._hashes)
