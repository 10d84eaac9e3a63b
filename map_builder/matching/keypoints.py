"""Every keypoint of every view under one numbering, be it a feature or one of the tracker's points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from map_builder.matching.pairing import match_descriptors, match_learned
from map_builder.views.features import ViewFeatures
from map_builder.views.tracking import TrackedPoints, TrackedView
from slam_core.arrays import Floats, Ints, Table
from slam_core.features.extractor import Features

_PATCH_SIGMA_GAIN = 2.0  # A patch slides as the view changes, which its own estimate does not know.
_MAX_GAP_VIEWS = 10
_MAX_TRACK_VIEWS = 32  # An adjustment's cost grows with the square of a track's length.


@dataclass(frozen=True, eq=False)
class Measurements(Table):
    """Keypoints as rays of their views' given cameras."""

    keypoints: Ints
    views: Ints
    rays: Floats
    flows: Floats
    sigmas: Floats


class Kind(IntEnum):
    """In the order in which a view's keypoints are numbered."""

    CLASSICAL = 0
    LEARNED = 1
    TRACKED = 2


class Keypoints:
    """A link is a pair of keypoint numbers."""

    def __init__(self, images: Sequence[ViewFeatures], tracked: Sequence[TrackedView]) -> None:
        self.images, self.tracked = images, tracked
        self._learned = [image.as_learned() for image in images]
        sizes = [len(table) for view in range(len(images)) for table in self._tables(view)]
        self._starts = np.append(0, np.cumsum(sizes))
        self.count = int(self._starts[-1])

    def views_of(self, keypoints: Ints) -> Ints:
        return np.asarray((np.searchsorted(self._starts, keypoints, "right") - 1) // len(Kind))

    def kinds_of(self, keypoints: Ints) -> Ints:
        return np.asarray((np.searchsorted(self._starts, keypoints, "right") - 1) % len(Kind))

    def numbers(self, view: int, kind: Kind) -> Ints:
        return np.arange(*self._starts[len(Kind) * view + kind :][:2])

    def first(self, views: Ints | int, kind: Kind) -> Ints:
        """The number of each view's first keypoint of a kind."""
        return np.asarray(self._starts[len(Kind) * views + kind])

    def has(self, kind: Kind) -> bool:
        return bool(np.diff(self._starts)[kind :: len(Kind)].any())

    def image(self, view: int, kind: Kind) -> ViewFeatures:
        """A view with its features of one kind."""
        return self._learned[view] if kind is Kind.LEARNED else self.images[view]

    def features(self, view: int, kind: Kind) -> Features:
        return self.image(view, kind).features

    def measure(self, keypoints: Ints) -> Measurements:
        """The measurements of keypoints, which should come view by view."""
        views, count = self.views_of(keypoints), len(keypoints)
        found = Measurements(keypoints, views, np.empty((count, 2)), np.empty((count, 2)), np.empty(count))
        for first, last in pairwise([*np.flatnonzero(np.diff(views, prepend=-1)), count]):
            tables = self._tables(view := views[first])
            rows = keypoints[first:last] - self.first(view, Kind.CLASSICAL)
            sigmas = tables[0].sigmas, tables[1].sigmas, _PATCH_SIGMA_GAIN * tables[2].sigmas
            found.rays[first:last] = np.vstack([table.rays for table in tables])[rows]
            found.sigmas[first:last] = np.concatenate(sigmas)[rows]
            found.flows[first:last] = self.tracked[view].motion.flows(found.rays[first:last])
        return found

    def match(self, pair: tuple[int, int], kind: Kind, among: tuple[Ints, Ints]) -> Ints:
        """Match some of two views' features by descriptor. Returns pairs of places in `among`."""
        first, second = (
            self.features(view, kind).descriptors[keypoints - self.first(view, kind)]
            for view, keypoints in zip(pair, among, strict=True)
        )
        if kind is Kind.LEARNED:
            return match_learned(first, second)[0]
        return match_descriptors(self.images[pair[0]].extractor, (first, second))

    def _tables(self, view: int) -> tuple[Features, Features, TrackedPoints]:
        return (
            self.features(view, Kind.CLASSICAL),
            self.features(view, Kind.LEARNED),
            self.tracked[view].points,
        )

    def tracker_links(self, views: range) -> Ints:
        """Links from each sight of a tracked point to its next, within one recording."""
        ids = np.concatenate([self.tracked[view].points.ids for view in views])
        keypoints = np.concatenate([self.numbers(view, Kind.TRACKED) for view in views])
        order = np.argsort(ids, kind="stable")
        ids, keypoints = ids[order], keypoints[order]
        age = np.arange(len(ids)) - np.searchsorted(ids, ids)
        joined = (age[1:] % _MAX_TRACK_VIEWS > 0) & (np.diff(self.views_of(keypoints)) <= _MAX_GAP_VIEWS)
        return np.asarray(np.column_stack([keypoints[:-1], keypoints[1:]])[joined])
