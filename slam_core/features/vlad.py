"""Whole-image descriptors: VLAD (Jegou et al. 2010) over RootSIFT, reduced by PCA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import faiss
import numpy as np

from slam_core.arrays import Floats, unit
from slam_core.features.sift import dequantize

_WORDS = 32
_DIMENSIONS = 128
_TRAINING_IMAGES = 1000
_TRAINING_DESCRIPTORS = 20_000


@dataclass(frozen=True, eq=False)
class Vlad:
    """Learnt from the images of one map, so that nothing has to be downloaded."""

    words: Floats
    mean: Floats
    axes: Floats

    @staticmethod
    def train(images: Sequence[Floats], seed: int = 0) -> Vlad:
        """From the byte descriptors of each image."""
        rng = np.random.default_rng(seed)
        images = [images[row] for row in rng.permutation(len(images))[:_TRAINING_IMAGES]]
        share = max(_WORDS, _TRAINING_DESCRIPTORS // len(images))
        sample = dequantize(np.concatenate([rng.permutation(image)[:share] for image in images]))
        words = kmeans(sample, min(_WORDS, len(sample)), seed)
        full = np.array([_aggregate(image, words) for image in images])
        mean = full.mean(axis=0)
        _, vectors = np.linalg.eigh((full - mean) @ (full - mean).T)
        axes = unit(vectors[:, :0:-1][:, :_DIMENSIONS].T @ (full - mean))
        return Vlad(words, mean, axes.astype(np.float16).astype(np.float32))

    def describe(self, descriptors: Floats) -> Floats:
        """A unit vector. Images of one place have a large dot product."""
        return unit(self.axes @ (_aggregate(descriptors, self.words) - self.mean))


def kmeans(vectors: Floats, count: int, seed: int) -> Floats:
    clustering = faiss.Kmeans(vectors.shape[1], count, niter=10, seed=seed, min_points_per_centroid=1)
    clustering.train(np.ascontiguousarray(vectors, np.float32))
    return np.asarray(clustering.centroids)


def _aggregate(descriptors: Floats, words: Floats) -> Floats:
    vectors = dequantize(descriptors)
    nearest = (vectors @ words.T - (words**2).sum(axis=1) / 2).argmax(axis=1)
    members = np.eye(len(words), dtype=np.float32)[nearest]
    residuals = members.T @ vectors - members.sum(axis=0)[:, None] * words
    return unit(unit(residuals).ravel())  # Per word first, so that repeated texture cannot dominate.
