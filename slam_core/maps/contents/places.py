"""Image retrieval: a global descriptor for each view of a map, to find the place without a prior."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats, Image, Ints, unit
from slam_core.features.extractor import Extractor, Features
from slam_core.features.index import InvertedFile
from slam_core.features.network import PlaceNetwork
from slam_core.features.vlad import DIMENSIONS, Pca, train_words, vlad
from slam_core.geometry.transforms import stack
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.reconstruction import View
from slam_core.maps.store import MapStore, MapWriter
from slam_core.storage.files import make_folder

NETWORK_FILE = "places/network.onnx"
PLACES = "places"
"""The folder of the index over SIFT's VLAD vectors, or over the output of a user's network."""
LEARNED_PLACES = "places/learned"
"""The folder of the index over the learned features' VLAD vectors."""
_CANDIDATES_PER_RESULT = 4  # The index is approximate, so more are fetched and ranked by exact distance.


def write_retrieval_index(
    writer: MapWriter,
    views: Sequence[View],
    frame: WorldFrame,
    content: Sequence[Floats],
    extractor: Extractor,
    network: Path | None,
    folder: str = PLACES,
) -> None:
    """`content` is each view's local descriptors, or with a network, the vector that it gave."""
    if network:
        vectors = np.array(content, np.float32)
        shutil.copyfile(network, make_folder(writer.folder / folder) / Path(NETWORK_FILE).name)
    else:
        writer.array(f"{folder}/words", words := train_words(content, extractor))
        vectors = np.array([vlad(extractor.dequantize(descriptors), words) for descriptors in content])
    pca = Pca.train(vectors)
    rotations, centres = stack([view.world_from_camera for view in views])
    _write_descriptors(writer, folder, pca, pca(vectors))
    writer.array(f"{folder}/positions", centres)
    writer.array(f"{folder}/headings", frame.headings_deg(rotations[:, :, 2]))


def write_learned_retrieval_index(
    writer: MapWriter,
    views: Sequence[View],
    frame: WorldFrame,
    features: Sequence[Features | None],
    extractor: Extractor,
) -> None:
    """Index those views that have learned features."""
    described = {number: found.descriptors for number, found in enumerate(features) if found}
    chosen = [views[number] for number in described]
    write_retrieval_index(writer, chosen, frame, list(described.values()), extractor, None, LEARNED_PLACES)
    writer.array(f"{LEARNED_PLACES}/views", np.array(list(described), np.int32))


def write_shortened_learned_index(writer: MapWriter, store: MapStore, dimensions: int) -> None:
    """Copy a map's learned index with only its first `dimensions` PCA axes. The axes are most of its size."""
    index = RetrievalIndex(store, learned=True)
    kept = unit(index.global_descriptors.astype(np.float32) * (np.arange(DIMENSIONS) < dimensions))
    _write_descriptors(writer, LEARNED_PLACES, Pca(index.pca.mean, index.pca.axes[:dimensions]), kept)
    for name in ("words", "positions", "headings", "views"):
        writer.copy(store, f"{LEARNED_PLACES}/{name}.npy")


def _write_descriptors(writer: MapWriter, folder: str, pca: Pca, global_descriptors: Floats) -> None:
    writer.array(f"{folder}/mean", pca.mean)
    writer.array(f"{folder}/axes", pca.axes.astype(np.float16))
    writer.array(f"{folder}/looks", global_descriptors.astype(np.float16))
    writer.array(f"{folder}/index", InvertedFile.build(global_descriptors).to_bytes())


class RetrievalIndex:
    """The views' global descriptors, one row each, and the means to describe a query likewise."""

    def __init__(self, store: MapStore, learned: bool = False) -> None:
        folder = LEARNED_PLACES if learned else PLACES
        self.positions, self.headings_deg, self.global_descriptors = (
            store.array(f"{folder}/{name}") for name in ("positions", "headings", "looks")
        )
        self.views = store.array(f"{folder}/views") if learned else np.arange(len(self.positions))
        """Each row's number among the map's views."""
        self.pca = Pca(store.array(f"{folder}/mean"), store.array(f"{folder}/axes").astype(np.float32))
        has_network = not learned and NETWORK_FILE in store.manifest.files
        self.network = (
            PlaceNetwork(store.folder / NETWORK_FILE, store.read(NETWORK_FILE)) if has_network else None
        )
        self.extractor: Extractor = (learned and store.learned_extractor) or store.extractor
        self.index = InvertedFile.from_bytes(store.array(f"{folder}/index"))
        self._words = np.empty((0, 0)) if self.network else store.array(f"{folder}/words")

    def describe(self, grey: Image, descriptors: Floats) -> Floats:
        """The global descriptor of an image, whose local descriptors are of this index's extractor."""
        return np.asarray(self.pca(self._vector(grey, descriptors)[None])[0])

    def best_similarity(self, grey: Image, descriptors: Floats) -> float:
        """The cosine between an image and the most similar view. What the PCA drops counts against it."""
        centred = unit(self._vector(grey, descriptors) - self.pca.mean)
        kept = np.linalg.norm(self.pca.axes @ centred)
        described = self.describe(grey, descriptors)
        return float(kept * (self.global_descriptors[self.retrieve(described, 1)] @ described).max(initial=0))

    def _vector(self, grey: Image, descriptors: Floats) -> Floats:
        return (
            self.network(grey) if self.network else vlad(self.extractor.dequantize(descriptors), self._words)
        )

    def retrieve(self, global_descriptor: Floats, count: int) -> Ints:
        """The rows of the most similar views, the best first."""
        rows = self.index.search(global_descriptor[None], _CANDIDATES_PER_RESULT * count)[0]
        rows = rows[rows >= 0]
        return np.asarray(rows[np.argsort(self.global_descriptors[rows] @ -global_descriptor)[:count]])
