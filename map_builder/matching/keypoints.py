"""One numbering of all views' keypoints: SIFT features, learned features, and the tracker's points."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from map_builder.matching.descriptors import match_descriptors
from map_builder.matching.settings import MatchingSettings
from map_builder.views.features import ViewFeatures
from map_builder.views.tracking import TrackedPoints, TrackedView
from slam_core.arrays import Floats, Ints, Table
from slam_core.features.extractor import Features

_PATCH_SIGMA_GAIN = 2.0  # A tracked patch slides as the viewpoint changes, which its own sigma leaves out.


@dataclass(frozen=True, eq=False)
class Measurements(Table):
    """Keypoints in normalized image coordinates, under their views' cameras as given."""

    keypoints: Ints
    views: Ints
    rays: Floats
    flows: Floats
    """The optical flow there, per second, for the rolling shutter."""
    sigmas: Floats


class Kind(IntEnum):
    """In the order in which a view's keypoints are numbered."""

    CLASSICAL = 0
    LEARNED = 1
    TRACKED = 2


class Keypoints:
    """Numbers keypoints view by view, and within a view by `Kind`. A link is a pair of these numbers."""

    def __init__(self, images: Sequence[ViewFeatures], tracked: Sequence[TrackedView]) -> None:
        self.images = images
        self.tracked = tracked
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

    def images_of(self, kind: Kind) -> Sequence[ViewFeatures]:
        """The views with their features of one kind."""
        return self._learned if kind is Kind.LEARNED else self.images

    def measure(self, keypoints: Ints) -> Measurements:
        """Look up keypoints by number. It is fastest if those of one view are together."""
        views = self.views_of(keypoints)
        count = len(keypoints)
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
        """Match some keypoints of two views by descriptor. Returns pairs of rows in `among`."""
        images = self.images_of(kind)
        first, second = (
            images[view].features.descriptors[keypoints - self.first(view, kind)]
            for view, keypoints in zip(pair, among, strict=True)
        )
        return match_descriptors(images[pair[0]].extractor, (first, second))

    def tracker_links(self, views: range, settings: MatchingSettings) -> Ints:
        """Links from each observation of a tracked point to its next, within one recording."""
        ids = np.concatenate([self.tracked[view].points.ids for view in views])
        keypoints = np.concatenate([self.numbers(view, Kind.TRACKED) for view in views])
        order = np.argsort(ids, kind="stable")
        ids, keypoints = ids[order], keypoints[order]
        age = np.arange(len(ids)) - np.searchsorted(ids, ids)
        joined = (age[1:] % settings.max_track_views > 0) & (
            np.diff(self.views_of(keypoints)) <= settings.max_track_gap_views
        )
        return np.asarray(np.column_stack([keypoints[:-1], keypoints[1:]])[joined])

    def _tables(self, view: int) -> tuple[Features, Features, TrackedPoints]:
        """A view's keypoints of each `Kind`."""
        return self.images[view].features, self._learned[view].features, self.tracked[view].points
