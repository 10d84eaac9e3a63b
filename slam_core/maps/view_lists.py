"""Which of a cell's learned descriptors each of its views saw, for matching against views."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from slam_core.arrays import Ints, Mask
from slam_core.maps.store import MapStore, MapWriter


@dataclass(frozen=True, eq=False)
class ViewLists:
    views: Ints
    """Their numbers in the map, ascending."""
    starts: Ints
    """Where each one's list begins in `rows`, and where the last ends."""
    rows: Ints

    @staticmethod
    def of(views: Ints, rows: Ints) -> ViewLists:
        """From each observation's view and the row of its descriptor."""
        order = np.lexsort((rows, views))
        numbers, starts = np.unique(views[order], return_index=True)
        smallest = np.min_scalar_type(rows.max())
        return ViewLists(numbers, np.append(starts, len(rows)).astype(np.int32), rows[order].astype(smallest))

    @staticmethod
    def read(store: MapStore, folder: str) -> ViewLists:
        return ViewLists(*(store.array(f"{folder}/lists-{field.name}") for field in fields(ViewLists)))

    def write(self, writer: MapWriter, folder: str) -> None:
        for field in fields(self):
            writer.array(f"{folder}/lists-{field.name}", getattr(self, field.name))

    def counts(self, chosen: Mask) -> Ints:
        """How many of the chosen rows each of `views` saw."""
        return np.add.reduceat(chosen[self.rows], self.starts[:-1], dtype=np.int64)

    def seen_by(self, view: int) -> Ints:
        """The rows of one of `views`."""
        place = np.searchsorted(self.views, view)
        return self.rows[self.starts[place] : self.starts[place + 1]].astype(np.int64)
