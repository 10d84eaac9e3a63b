"""Descriptors in 16 bytes: PCA, a rotation that balances the variance, and product quantization."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import faiss
import numpy as np

from slam_core.arrays import Floats, Ints

DIMENSIONS, CODE_BYTES = 64, 16
_CENTRES = 256
_TRAINING_DESCRIPTORS = 30_000


@dataclass(frozen=True, eq=False)
class Codec:
    mean: Floats
    axes: Floats
    centres: Floats
    """(sub-quantizers, centres, dimensions of each)."""

    @staticmethod
    def train(descriptors: Floats, seed: int = 0) -> Codec:
        count = min(max(len(descriptors), _CENTRES), _TRAINING_DESCRIPTORS)
        sample = descriptors[np.random.default_rng(seed).integers(len(descriptors), size=count)]
        pca = faiss.PCAMatrix(sample.shape[1], DIMENSIONS)
        pca.balanced_bins = CODE_BYTES  # Deals the axes out so that each sub-quantizer gets equal variance.
        pca.train(sample)
        mean = sample.mean(axis=0)
        axes = faiss.vector_to_array(pca.A).reshape(DIMENSIONS, -1)
        quantizer = faiss.ProductQuantizer(DIMENSIONS, CODE_BYTES, 8)
        quantizer.cp.seed, quantizer.cp.niter, quantizer.cp.min_points_per_centroid = seed, 10, 1
        quantizer.train((sample - mean) @ axes.T)
        return Codec(mean, axes, faiss.vector_to_array(quantizer.centroids).reshape(CODE_BYTES, _CENTRES, -1))

    def project(self, descriptors: Floats) -> Floats:
        return np.asarray((descriptors - self.mean) @ self.axes.T, np.float32)

    def encode(self, projected: Floats) -> Ints:
        return np.asarray(self._quantizer.compute_codes(projected))

    def decode(self, codes: Ints) -> Floats:
        return np.asarray(self._quantizer.decode(np.ascontiguousarray(codes)))

    def restore(self, codes: Ints) -> Floats:
        """Decode, and undo the projection."""
        return np.asarray(self.decode(codes) @ self.axes + self.mean)

    @cached_property
    def _quantizer(self) -> Any:
        quantizer = faiss.ProductQuantizer(DIMENSIONS, CODE_BYTES, 8)
        faiss.copy_array_to_vector(np.array(self.centres, np.float32).ravel(), quantizer.centroids)
        return quantizer
