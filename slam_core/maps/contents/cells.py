"""The layout of a map's cells, on which their writers and their readers must agree.

A cell has eight orientation slices (Ventura et al. 2014, section 5.4), 45 degrees apart and 105 wide. A
slice holds the points that were seen in its directions, so a query with a known heading searches only one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Ints, Mask
from slam_core.features.codec import Codec
from slam_core.geometry.upright import angle_between_deg
from slam_core.maps.store import MapStore, MapWriter

SLICE_COUNT = 8
_SLICE_SPACING_DEG = 360 / SLICE_COUNT
_SLICE_WIDTH_DEG = 105.0
_MAX_SAMPLED_CELLS = 16  # Bounds the files that a display of a large map reads and verifies.

VIEWS_PER_DESCRIPTOR = 2
"""A compressed cell lists this many of the views that saw each descriptor, for covisibility filtering."""
CODEC = "codec/"
LEARNED_CODEC = "codec/learned/"
"""Where a compressed map keeps the projection and product quantizer of each kind of descriptor."""


def slice_facing(heading_deg: float) -> int:
    return round(heading_deg / _SLICE_SPACING_DEG) % SLICE_COUNT


def in_slice(headings_deg: Floats, number: int) -> Mask:
    """Which viewing directions belong to a slice."""
    return np.asarray(angle_between_deg(headings_deg, number * _SLICE_SPACING_DEG) <= _SLICE_WIDTH_DEG / 2)


def slice_path(cell: str, number: int | None) -> str:
    """Where in the map a slice's arrays are. None is the whole cell."""
    return f"cells/{cell}/{'all' if number is None else f'slice-{number}'}"


def learned_path(cell: str) -> str:
    """Where in the map a cell's learned features are. They are listed by view, so they need no slices."""
    return f"cells/{cell}/learned"


def read_codec(store: MapStore, prefix: str = CODEC) -> Codec:
    return store.table(Codec, prefix)


def to_byte_angles(angles_deg: Floats) -> Ints:
    """Keypoint orientations in 256ths of a turn, as compressed cells store them."""
    return np.asarray(np.rint(angles_deg * (256 / 360)) % 256, np.uint8)


def from_byte_angles(angles: Ints) -> Floats:
    return np.asarray(angles * (360 / 256))


def sample_points(store: MapStore, count: int) -> Floats:
    """At most `count` points from all over the map, for display."""
    cells = [cell for cell in store.manifest.cells if cell.points and count]
    samples = [np.empty((0, 3))]
    for cell in cells[:: len(cells) // _MAX_SAMPLED_CELLS + 1]:
        offsets = store.array(f"{slice_path(cell.name, None)}/offsets")
        samples.append(offsets[:: len(offsets) // count + 1] + np.array(cell.origin))
    points = np.vstack(samples)
    return points[:: len(points) // max(count, 1) + 1]


@dataclass(frozen=True, eq=False)
class ViewLists:
    """For each view of a cell, the rows of the learned descriptors that it saw, in compressed sparse rows."""

    views: Ints
    """The views' numbers in the map, ascending."""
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
        return store.table(ViewLists, f"{folder}/lists-")

    def write(self, writer: MapWriter, folder: str) -> None:
        writer.table(f"{folder}/lists-", self)

    def counts(self, chosen: Mask) -> Ints:
        """How many of the chosen rows each of `views` saw."""
        return np.add.reduceat(chosen[self.rows], self.starts[:-1], dtype=np.int64)

    def seen_by(self, view: int) -> Ints:
        """The rows of one of `views`."""
        place = np.searchsorted(self.views, view)
        return self.rows[self.starts[place] : self.starts[place + 1]].astype(np.int64)
