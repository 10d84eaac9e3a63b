"""Image retrieval: a global descriptor for each view of a map, to find the place without a prior."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.features.extractor import Extractor
from slam_core.features.index import InvertedFile
from slam_core.features.network import PlaceNetwork
from slam_core.features.vlad import Pca, train_words, vlad
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.reconstruction import View
from slam_core.maps.store import MapStore, MapWriter

NETWORK_FILE = "places/network.onnx"


def write_retrieval_index(
    writer: MapWriter,
    views: Sequence[View],
    frame: WorldFrame,
    content: Sequence[Floats],
    extractor: Extractor,
    network: Path | None,
) -> None:
    """`content` is each view's local descriptors, or with a network, the vector that it gave."""
    if network:
        vectors = np.array(content, np.float32)
    else:
        writer.array("places/words", words := train_words(content, extractor))
        vectors = np.array([vlad(extractor.dequantize(descriptors), words) for descriptors in content])
    pca = Pca.train(vectors)
    global_descriptors, poses = pca(vectors), [view.world_from_camera for view in views]
    writer.array("places/mean", pca.mean)
    writer.array("places/axes", pca.axes.astype(np.float16))
    writer.array("places/looks", global_descriptors.astype(np.float16))
    writer.array("places/index", InvertedFile.build(global_descriptors).to_bytes())
    writer.array("places/positions", np.array([pose.translation for pose in poses]))
    writer.array("places/headings", frame.headings_deg(np.array([pose.rotation[:, 2] for pose in poses])))
    if network:
        shutil.copyfile(network, writer.folder / NETWORK_FILE)


class RetrievalIndex:
    """One row per view."""

    def __init__(self, store: MapStore) -> None:
        self.positions, self.headings_deg, self.global_descriptors = (
            store.array(f"places/{name}") for name in ("positions", "headings", "looks")
        )
        self.pca = Pca(store.array("places/mean"), store.array("places/axes").astype(np.float32))
        self.network = (
            PlaceNetwork(store.path(NETWORK_FILE)) if NETWORK_FILE in store.manifest.files else None
        )
        self._words = np.empty((0, 0)) if self.network else store.array("places/words")
        self._extractor = store.extractor
        self.index = InvertedFile.from_bytes(store.array("places/index"))

    def describe(self, grey: Image, descriptors: Floats) -> Floats:
        return np.asarray(
            self.pca(
                (
                    self.network(grey)
                    if self.network
                    else vlad(self._extractor.dequantize(descriptors), self._words)
                )[None]
            )[0]
        )

    def retrieve(self, global_descriptor: Floats, count: int) -> Ints:
        """Views, the best first."""
        rows = self.index.search(global_descriptor[None], 4 * count)[0]
        rows = rows[rows >= 0]
        return np.asarray(rows[np.argsort(self.global_descriptors[rows] @ -global_descriptor)[:count]])
