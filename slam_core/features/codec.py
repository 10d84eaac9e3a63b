"""Descriptors in 16 bytes: PCA, a rotation that balances the variance, and product quantization."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import faiss
import numpy as np

from slam_core.arrays import Floats, Ints

DIMENSIONS = 64
"""What PCA keeps of a descriptor."""
CODE_BYTES = 16
"""One for each sub-quantizer, which codes 4 of those dimensions."""
_CENTRES = 256
"""The centres of each sub-quantizer: all that a byte can name."""
_TRAINING_DESCRIPTORS = 30_000
"""Over a hundred for each centre. More would only slow the training."""


@dataclass(frozen=True, eq=False)
class Codec:
    mean: Floats
    axes: Floats
    """(64, descriptor length): the PCA projection, with the balancing rotation."""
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
        quantizer.cp.seed = seed
        quantizer.cp.niter = 10
        quantizer.cp.min_points_per_centroid = 1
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
