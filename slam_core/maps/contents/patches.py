"""Small squares of the views' pictures, each at a point of the map.

A session that knows its pose is confirmed by aligning these, which needs no feature detection. They are
stored by view and not by cell: the arrays are memory-mapped, and a query touches only a few views' rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slam_core.arrays import Floats, Image, Ints, Table
from slam_core.maps.store import MapStore, MapWriter

SIDE = 16
"""Of a patch, in pixels."""
PICTURE_PIXELS = 640 * 480
"""Patches are cut from pictures of at most this size, which is what clients send."""


@dataclass(frozen=True, eq=False)
class Patches(Table):
    pixels: Image
    """(n, SIDE, SIDE), grey."""
    arms: Floats
    """The vector from the view's centre to the map point at the patch's centre, in the world's axes."""
    axes: Floats
    """(n, 2, 3): a step of one pixel to the right and one down, on a plane that faces the view."""
    packed_uncertainty: Floats
    """Of that point, as `PointUncertainty.packed` gives it."""


@dataclass(frozen=True, eq=False)
class PatchViews(Table):
    """One row for each view that has patches."""

    centres: Floats
    directions: Floats
    """The optical axes."""
    depths: Floats
    """The median distance to each view's patches."""
    counts: Ints
    """How many patches each view has. They are stored in the order of the views."""


@dataclass(frozen=True, eq=False)
class MapPatches:
    views: PatchViews
    patches: Patches

    @staticmethod
    def read(store: MapStore) -> MapPatches | None:
        if not has_patches(store):
            return None
        return MapPatches(store.table(PatchViews, "patches/view-"), store.table(Patches, "patches/"))

    @cached_property
    def starts(self) -> Ints:
        """The first row of each view's patches."""
        return np.asarray(np.cumsum(self.views.counts) - self.views.counts)


def has_patches(store: MapStore) -> bool:
    return store.has("patches/pixels")


def write_patches(writer: MapWriter, parts: Sequence[MapPatches]) -> None:
    if parts:
        writer.table("patches/view-", PatchViews.join([part.views for part in parts]))
        writer.table("patches/", Patches.join([part.patches for part in parts]))
