"""Whole-image descriptors: VLAD (Jegou et al. 2010) over local features, and PCA to shorten them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import faiss
import numpy as np

from slam_core.arrays import Floats, unit
from slam_core.features.extractor import Extractor

DIMENSIONS = 128
"""The length of a stored global descriptor."""
_WORDS = 32
"""The size of VLAD's vocabulary."""
_TRAINING_IMAGES = 1500
_TRAINING_DESCRIPTORS = 20_000
"""The largest samples that the PCA and the vocabulary are trained on, which bounds the time."""


def train_words(images: Sequence[Floats], extractor: Extractor, seed: int = 0) -> Floats:
    """Cluster visual words from the byte descriptors of a map's own images. Nothing is downloaded."""
    rng = np.random.default_rng(seed)
    images = images[:: len(images) // _TRAINING_IMAGES + 1]
    share = max(_WORDS, _TRAINING_DESCRIPTORS // len(images))
    sample = extractor.dequantize(np.concatenate([rng.permutation(image)[:share] for image in images]))
    clustering = faiss.Kmeans(
        sample.shape[1], min(_WORDS, len(sample)), niter=10, seed=seed, min_points_per_centroid=1
    )
    clustering.train(sample)
    return np.asarray(clustering.centroids)


def vlad(vectors: Floats, words: Floats) -> Floats:
    """Sum the residuals of an image's unit descriptors to their nearest visual words."""
    nearest = (vectors @ words.T - (words**2).sum(axis=1) / 2).argmax(axis=1)
    members = np.eye(len(words), dtype=np.float32)[nearest]
    residuals = members.T @ vectors - members.sum(axis=0)[:, None] * words
    return unit(unit(residuals).ravel())  # Per word first, so that repeated texture cannot dominate.


@dataclass(frozen=True, eq=False)
class Pca:
    mean: Floats
    axes: Floats

    @staticmethod
    def train(vectors: Floats) -> Pca:
        sample = vectors[:: len(vectors) // _TRAINING_IMAGES + 1]
        centred = sample - sample.mean(axis=0)
        strengths, mixtures = np.linalg.eigh(centred @ centred.T)
        count = min(DIMENSIONS, int((strengths > 1e-4 * strengths[-1]).sum()))
        axes = unit(mixtures[:, ::-1][:, :count].T @ centred)
        return Pca(sample.mean(axis=0), axes.astype(np.float16).astype(np.float32))

    def restore(self, reduced: Floats) -> Floats:
        """The approximate inverse: unit vectors of the full length whose reductions are these."""
        spread = np.sqrt(1 - self.mean @ self.mean)
        return unit(self.mean + spread * reduced[:, : len(self.axes)] @ self.axes)

    def __call__(self, vectors: Floats) -> Floats:
        """Reduce rows to unit vectors of 128 numbers. Images of one place have a large dot product."""
        reduced = unit((vectors - self.mean) @ self.axes.T)
        return np.pad(reduced, ((0, 0), (0, DIMENSIONS - len(self.axes)))).astype(np.float32)
