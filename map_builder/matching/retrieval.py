"""Finding views that look similar, by their global descriptors."""

from collections.abc import Sequence

import numpy as np

from map_builder.views.features import ViewFeatures
from slam_core.arrays import Mask
from slam_core.features.vlad import Pca, train_words, vlad


class Retrieval:
    """Holds each view's VLAD vector, under a vocabulary and a PCA that are trained on these views."""

    def __init__(self, images: Sequence[ViewFeatures], seed: int) -> None:
        extractor = images[0].extractor
        descriptors = [image.features.descriptors for image in images]
        words = train_words(descriptors, extractor, seed)
        vectors = np.array([vlad(extractor.dequantize(each), words) for each in descriptors])
        self.descriptors = Pca.train(vectors)(vectors)

    def most_similar(self, view: int, among: Mask, count: int) -> list[int]:
        """The `count` views of those marked in `among` that are most like `view`, the best first."""
        candidates = np.flatnonzero(among)
        similarities = (self.descriptors @ self.descriptors[view])[candidates]
        return list(candidates[np.argsort(-similarities)[:count]].tolist())
