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

from slam_core.arrays import Floats, Ints


class Index(Protocol):
    def search(self, queries: Floats, count: int) -> Ints:
        """The rows (queries, count) of near descriptors, filled up with -1."""


class InvertedFile:
    """Faiss: k-means lists of 4-bit product codes, scanned with SIMD. Exact when small."""

    _EXACT_BELOW = 1000
    _PROBES = 12

    def __init__(self, index: Any) -> None:
        self._index = index

    @classmethod
    def build(cls, descriptors: Floats, seed: int = 0) -> InvertedFile:
        count, size = descriptors.shape
        if count < cls._EXACT_BELOW:
            index: Any = faiss.IndexFlatL2(size)
        else:
            index = faiss.index_factory(size, f"IVF{int(1.5 * count**0.5)},PQ32x4fs")
            for clustering in (index.cp, index.pq.cp):
                clustering.seed, clustering.niter = seed, 8
                clustering.min_points_per_centroid, clustering.max_points_per_centroid = 1, 64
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

    _TREES, _CHECKS = 4, 128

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
