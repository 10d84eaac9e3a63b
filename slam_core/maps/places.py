"""What each view of a map looks like as a whole, for finding the cell without a prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.features.vlad import Vlad
from slam_core.maps.store import MapStore, MapWriter


class Describer(Protocol):
    def __call__(self, image: Image, descriptors: Floats) -> Floats:
        """A unit vector for a grey image, given also its SIFT descriptors."""


@dataclass(frozen=True, eq=False)
class Places:
    """One row per view."""

    positions: Floats
    headings_deg: Floats
    looks: Floats

    @staticmethod
    def read(store: MapStore) -> Places:
        looks = store.array("places/looks").astype(np.float32)
        return Places(store.array("places/positions"), store.array("places/headings"), looks)

    def write(self, writer: MapWriter) -> None:
        writer.array("places/positions", self.positions)
        writer.array("places/headings", self.headings_deg.astype(np.float32))
        writer.array("places/looks", self.looks.astype(np.float16))


def write_vlad(writer: MapWriter, vlad: Vlad) -> None:
    writer.array("places/words", vlad.words)
    writer.array("places/mean", vlad.mean)
    writer.array("places/axes", vlad.axes.astype(np.float16))


def read_describer(store: MapStore) -> Describer:
    vlad = Vlad(*(store.array(f"places/{name}").astype(np.float32) for name in ("words", "mean", "axes")))
    return lambda image, descriptors: vlad.describe(descriptors)
