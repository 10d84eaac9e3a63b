"""What each view of a map looks like as a whole, for finding the place without a prior."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.features.index import InvertedFile
from slam_core.features.network import PlaceNetwork
from slam_core.features.vlad import Reducer, train_words, vlad
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.store import MapStore, MapWriter
from slam_core.maps.survey import View

NETWORK_FILE = "places/network.onnx"


def write_places(
    writer: MapWriter,
    views: Sequence[View],
    frame: WorldFrame,
    content: Sequence[Floats],
    network: Path | None,
) -> None:
    """`content` is each view's SIFT descriptors, or with a network, the vector that it gave."""
    if network:
        vectors = np.array(content, np.float32)
    else:
        writer.array("places/words", words := train_words(content))
        vectors = np.array([vlad(descriptors, words) for descriptors in content])
    reducer = Reducer.train(vectors)
    looks, poses = reducer(vectors), [view.world_from_camera for view in views]
    writer.array("places/mean", reducer.mean)
    writer.array("places/axes", reducer.axes.astype(np.float16))
    writer.array("places/looks", looks.astype(np.float16))
    writer.array("places/index", InvertedFile.build(looks).to_bytes())
    writer.array("places/positions", np.array([pose.translation for pose in poses]))
    writer.array("places/headings", frame.headings_deg(np.array([pose.rotation[:, 2] for pose in poses])))
    if network:
        shutil.copyfile(network, writer.folder / NETWORK_FILE)


class Places:
    """One row per view."""

    def __init__(self, store: MapStore) -> None:
        self.positions, self.headings_deg, self.looks = (
            store.array(f"places/{name}") for name in ("positions", "headings", "looks")
        )
        self.reducer = Reducer(store.array("places/mean"), store.array("places/axes").astype(np.float32))
        self.network = (
            PlaceNetwork(store.path(NETWORK_FILE)) if NETWORK_FILE in store.manifest.files else None
        )
        self._words = np.empty((0, 0)) if self.network else store.array("places/words")
        self.index = InvertedFile.from_bytes(store.array("places/index"))

    def describe(self, grey: Image, descriptors: Floats) -> Floats:
        return np.asarray(
            self.reducer((self.network(grey) if self.network else vlad(descriptors, self._words))[None])[0]
        )

    def most_alike(self, look: Floats, count: int) -> Ints:
        """Views, the best first."""
        rows = self.index.search(look[None], 4 * count)[0]
        rows = rows[rows >= 0]
        return np.asarray(rows[np.argsort(self.looks[rows] @ -look)[:count]])
