"""Matching SIFT features in a compressed cell (Lynen et al. 2020, section 8).

Compressed descriptors are too coarse, and a city too repetitive, for the ratio test. So each feature keeps
several neighbours under an absolute threshold, and priors and geometry remove most of the false ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from loc_server.search.matching.matches import Matches
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import Compressed, Slice
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask, Table, best_per_group, unit
from slam_core.estimation.absolute_pose import Vertical
from slam_core.features.extractor import Features
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotation_onto
from slam_core.geometry.upright import angle_between_deg, rectified_angles_deg
from slam_core.maps.contents.cells import from_byte_angles

_INDEX_CANDIDATES = 10
"""How many neighbours the index proposes for each feature, before the priors remove some."""
_MAX_TURN_DEG = 30.0
"""The most that a feature's orientation and its point's may differ, both measured from the vertical."""
_MIN_VIEW_VOTES = 4
"""The covisibility filter ignores views with fewer matches."""

# The second stage matches up to 6 views, and 4,000 of their descriptors, with a ratio test. The best view's
# votes must have a probability under 1e-4 by chance. If they do, 1e-2 is enough for the others.
_REMATCHED_VIEWS = 6
_MAX_REMATCHED = 4000
_REMATCH_RATIO = 0.9
_CHANCE = 1e-4
_CHANCE_BESIDE = 1e-2

# Pose voting tries headings up to 48 degrees from the one at which the map saw a point, and distances from
# half to twice the map's. A bin's side is 0.3 of the median distance, and the 3 fullest bins win.
_HEADING_STEP_RAD = np.radians(8.0)
_HEADING_STEPS = np.arange(-6, 7)
_DISTANCES = np.geomspace(0.5, 2.0, 7)
_BIN_SIDE = 0.3
_WINNING_BINS = 3


@dataclass(frozen=True, eq=False)
class Pairs(Table):
    """Tentative matches, as the numbers of features and the rows of points."""

    features: Ints
    rows: Ints


@dataclass(frozen=True, eq=False)
class CompressedMatcher:
    features: Features
    points: Slice
    compressed: Compressed
    prior: PosePrior
    settings: SearchSettings

    def match_sets(self) -> Iterator[Matches]:
        """The matches of the first stage, of the second, and of the first without priors (which may err)."""
        pairs = self.neighbours()
        yield self.filtered(pairs)
        if self.settings.second_stage:
            yield self.rematched(pairs)
        if self.prior.vertical or self.prior.position is not None:
            unaided = replace(self, prior=replace(self.prior, vertical=None, position=None))
            yield unaided.filtered(unaided.neighbours())

    def neighbours(self) -> Pairs:
        """Each feature's nearest descriptors, of those that agree with the prior's gravity and position."""
        features = self.features
        prior = self.prior
        queries = self.points.queries(features.descriptors)
        rows = self.points.index.search(queries, _INDEX_CANDIDATES)
        if prior.vertical and self.settings.orientation:
            angles_deg = rectified_angles_deg(features.angles_deg, features.rays, prior.vertical.in_camera)
            turns_deg = from_byte_angles(self.compressed.angles[rows]) - angles_deg[:, None]
            rows[angle_between_deg(turns_deg, 0) > _MAX_TURN_DEG] = -1
        if prior.position is not None and self.settings.position:
            rows[~self.points.seen_from_near(rows, prior.position, prior.radius)] = -1
        rows, distances = self.points.ranked(queries, rows)
        asked, slots = np.nonzero(
            distances[:, : self.settings.neighbours] < self.points.extractor.thresholds.unguided
        )
        return Pairs(asked, rows[asked, slots])

    def filtered(self, pairs: Pairs) -> Matches:
        """The pairs as matches, after pose voting (which needs gravity) or covisibility, if either is on."""
        if len(pairs) and self.prior.vertical and self.settings.voting:
            cameras = self.compressed.cameras[self.compressed.views[pairs.rows, 0]]
            rays = self.features.rays[pairs.features]
            pairs = pairs[vote(rays, self.points.offsets[pairs.rows], cameras, self.prior.vertical)]
        elif len(pairs) and self.settings.covisibility:
            pairs = self._covisible(pairs)
        return Matches.between(self.features, self.points, pairs.features, pairs.rows)

    def rematched(self, pairs: Pairs) -> Matches:
        """The second stage: exhaustive matching to the points of views with more pairs than chance gives."""
        views = self.compressed.views
        sizes = np.bincount(views[:, 0], minlength=len(self.compressed.cameras))
        votes = np.bincount(views[pairs.rows, 0], minlength=len(sizes))
        log_chances = stats.binom.logsf(votes - 1, len(pairs), sizes / sizes.sum())
        best = np.lexsort((-votes, log_chances))[:_REMATCHED_VIEWS]
        limit = _CHANCE_BESIDE if log_chances.min() < np.log(_CHANCE) else _CHANCE
        rows = np.flatnonzero(np.isin(views, best[log_chances[best] < np.log(limit)]).any(axis=1))
        if len(rows := rows[:: len(rows) // _MAX_REMATCHED + 1]) < 2:
            return Matches.none()
        queries = self.points.queries(self.features.descriptors)
        vectors = self.points.vectors(rows)
        squares = (queries**2).sum(axis=1)[:, None] - 2 * queries @ vectors.T + (vectors**2).sum(axis=1)
        nearest = rows[squares.argmin(axis=1)]
        least = squares.min(axis=1)
        same_point = self.points.ids[rows] == self.points.ids[nearest, None]
        second = np.where(same_point, np.inf, squares).min(axis=1)
        asked = np.flatnonzero(least < _REMATCH_RATIO**2 * second)
        asked = asked[best_per_group(self.points.ids[nearest[asked]], least[asked])]
        return Matches.between(self.features, self.points, asked, nearest[asked])

    def _covisible(self, pairs: Pairs) -> Pairs:
        """The pairs in the largest connected component of views, which matched points link."""
        views = self.compressed.views[pairs.rows].astype(int)
        count = len(self.compressed.cameras)
        votes = np.bincount(views.ravel(), minlength=count)
        backed = (votes[views] >= _MIN_VIEW_VOTES * views.shape[1]).all(axis=1)
        if not backed.any():
            return pairs
        graph = sparse.coo_array(
            (np.ones(backed.sum()), (views[backed, 0], views[backed, -1])), (count, count)
        )
        groups = connected_components(graph, directed=False)[1][views[:, 0]]
        return pairs[groups == np.bincount(groups[backed]).argmax()]


def vote(rays: Floats, points: Floats, mapped_from: Floats, vertical: Vertical) -> Mask:
    """Which matches vote for one of the fullest bins of position and heading (Zeisl et al. 2015).

    With gravity known, each heading puts the camera on a line through the match's point. A match votes along
    the part of those lines that is near `mapped_from`, the map's view of it. True matches meet in one bin.
    """
    level_from_camera = rotation_onto(vertical.in_camera, [0, 0, 1])
    level_from_world = rotation_onto(vertical.in_frame, [0, 0, 1])
    bearings = unit(lift(rays)) @ level_from_camera.T
    sight_lines = (points - mapped_from) @ level_from_world.T
    distances = np.linalg.norm(sight_lines, axis=1)
    horizontal = bearings[:, 0] + 1j * bearings[:, 1]
    mapped_headings = np.angle((sight_lines[:, 0] + 1j * sight_lines[:, 1]) * horizontal.conj())
    steps = np.rint(mapped_headings / _HEADING_STEP_RAD).astype(int)[:, None] + _HEADING_STEPS
    turned = horizontal[:, None] * np.exp(1j * _HEADING_STEP_RAD * steps)
    bearings = np.stack([turned.real, turned.imag, np.broadcast_to(bearings[:, 2:], turned.shape)], axis=2)
    ranges = distances[:, None] * _DISTANCES
    cameras = (points @ level_from_world.T)[:, None, None] - bearings[:, :, None] * ranges[:, None, :, None]
    bins = np.floor(cameras / (_BIN_SIDE * np.median(distances))).astype(np.int64) @ (1, 1 << 12, 1 << 24)
    bins += (steps % round(2 * np.pi / _HEADING_STEP_RAD))[..., None] << 40
    first_in_bin = np.diff(bins, axis=2, prepend=-1) != 0  # A match votes once for each bin.
    values, counts = np.unique(bins[first_in_bin], return_counts=True)
    return np.asarray(np.isin(bins, values[np.argsort(-counts)[:_WINNING_BINS]]).any(axis=(1, 2)))
