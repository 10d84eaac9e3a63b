"""Matching in a compressed cell (Lynen et al. 2020, section 8).

Compressed descriptors are too coarse, and a city too repetitive, for the ratio test. So each
feature keeps several neighbours under an absolute threshold, and priors and geometry thin them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from loc_server.search.matching.matches import Matches, matches_of, ranked
from loc_server.search.matching.voting import vote
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import Compressed, Slice
from loc_server.settings import SearchSettings
from slam_core.arrays import Ints, Table, best_per_group
from slam_core.features.extractor import Features
from slam_core.geometry.upright import angle_between_deg, rectified_angles_deg
from slam_core.maps.compressed import from_byte_angles

_SEARCHED = 10
_MAX_TURN_DEG = 30.0
_MIN_VIEW_VOTES = 4
_CANDIDATE_VIEWS = 6
_CHANCE, _CHANCE_BESIDE = 1e-4, 1e-2
"""How unlikely the best view's votes must be, and then those of the others that are matched too."""
_MAX_REMATCHED = 4000
_RATIO = 0.9


@dataclass(frozen=True, eq=False)
class Pairs(Table):
    features: Ints
    rows: Ints


@dataclass(frozen=True, eq=False)
class CandidateSearch:
    features: Features
    points: Slice
    extra: Compressed
    pose_prior: PosePrior
    settings: SearchSettings

    def neighbours(self) -> Pairs:
        queries, pose_prior = self.points.queries(self.features.descriptors), self.pose_prior
        rows = self.points.index.search(queries, _SEARCHED)
        if pose_prior.vertical and self.settings.orientation:
            angles_deg = rectified_angles_deg(
                self.features.angles_deg, self.features.rays, pose_prior.vertical.in_camera
            )
            turns_deg = angle_between_deg(from_byte_angles(self.extra.angles[rows]) - angles_deg[:, None], 0)
            rows[turns_deg > _MAX_TURN_DEG] = -1
        if pose_prior.position is not None and self.settings.position:
            rows[~self.points.seen_from_near(rows, pose_prior.position, pose_prior.radius)] = -1
        rows, distances = ranked(self.points, queries, rows)
        asked, slots = np.nonzero(
            distances[:, : self.settings.neighbours] < self.points.extractor.thresholds.unguided
        )
        return Pairs(asked, rows[asked, slots])

    def filtered(self, pairs: Pairs) -> Matches:
        """By voting on the pose if gravity is known, and else by covisibility."""
        if len(pairs) and self.pose_prior.vertical and self.settings.voting:
            cameras = self.extra.cameras[self.extra.views[pairs.rows, 0]]
            rays, points = self.features.rays[pairs.features], self.points.offsets[pairs.rows]
            pairs = pairs[vote(rays, points, cameras, self.pose_prior.vertical)]
        elif len(pairs) and self.settings.covisibility:
            pairs = self._covisible(pairs)
        return matches_of(self.features, self.points, pairs.features, pairs.rows)

    def rematched(self, pairs: Pairs) -> Matches:
        """The second stage: exact matching, among the points of views with more votes than chance gives."""
        views = self.extra.views
        sizes = np.bincount(views[:, 0], minlength=len(self.extra.cameras))
        votes = np.bincount(views[pairs.rows, 0], minlength=len(sizes))
        chances = stats.binom.logsf(votes - 1, len(pairs), sizes / sizes.sum())
        best = np.lexsort((-votes, chances))[:_CANDIDATE_VIEWS]
        limit = _CHANCE_BESIDE if chances.min() < np.log(_CHANCE) else _CHANCE
        rows = np.flatnonzero(np.isin(views, best[chances[best] < np.log(limit)]).any(axis=1))
        if len(rows := rows[:: len(rows) // _MAX_REMATCHED + 1]) < 2:
            return Matches.none()
        queries = self.points.queries(self.features.descriptors)
        vectors = self.points.vectors(rows)
        squares = (queries**2).sum(axis=1)[:, None] - 2 * queries @ vectors.T + (vectors**2).sum(axis=1)
        nearest, least = rows[squares.argmin(axis=1)], squares.min(axis=1)
        same_point = self.points.ids[rows] == self.points.ids[nearest, None]
        second = np.where(same_point, np.inf, squares).min(axis=1)
        asked = np.flatnonzero(least < _RATIO**2 * second)
        asked = asked[best_per_group(self.points.ids[nearest[asked]], least[asked])]
        return matches_of(self.features, self.points, asked, nearest[asked])

    def _covisible(self, pairs: Pairs) -> Pairs:
        """The matches in the largest group of views that they join."""
        views = self.extra.views[pairs.rows].astype(int)
        count = len(self.extra.cameras)
        votes = np.bincount(views.ravel(), minlength=count)
        backed = (votes[views] >= _MIN_VIEW_VOTES * views.shape[1]).all(axis=1)
        if not backed.any():
            return pairs
        graph = sparse.coo_array(
            (np.ones(backed.sum()), (views[backed, 0], views[backed, -1])), (count, count)
        )
        groups = connected_components(graph, directed=False)[1][views[:, 0]]
        return pairs[groups == np.bincount(groups[backed]).argmax()]
