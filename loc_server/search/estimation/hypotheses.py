"""From one image's features to pose hypotheses in one cell: match, estimate, and gather the evidence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loc_server.search.estimation.focal import estimate_focal, zoomed
from loc_server.search.estimation.verification import Hypothesis, explained_share
from loc_server.search.matching.compressed import CandidateSearch
from loc_server.search.matching.matches import (
    Matches,
    covisible_views,
    expected_rows,
    match_guided,
    match_nearest,
    match_within,
)
from loc_server.search.matching.pool import MatchPool
from loc_server.search.pose import consistent, find_pose, search_radius, worst_case_sigmas
from loc_server.search.query_image import QueryFeatures
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import LearnedPoints, Points, Slice
from loc_server.search.retrieval.views import Retrieval
from loc_server.settings import SearchSettings
from slam_core.arrays import best_per_group
from slam_core.estimation.absolute_pose import Vertical, refine_pose
from slam_core.features.extractor import Features
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import PoseSigmas

_GUIDED_RADIUS = 3.0  # Times the inlier threshold: how wrong a session's own pose may be.
_MIN_GUIDED_SHARE = 0.6  # Round a wrong pose, about one guided match in nine fits by chance.
_EXPECTED_MARGIN = 0.1  # In rays, round the image.
_WIDE_RADII = (0.08, 0.2)  # In rays. Within less, matches would agree with the belief by chance.
_SAMPLE = 300
_DISTRUSTED = 3
_MATCHED_SHARE, _LEARNED_MATCHED_SHARE = 0.2, 0.1


class HypothesisSearch:
    """Proposes one image's poses, and keeps its matches so that the strategies' evidence adds up."""

    def __init__(
        self,
        atlas: Atlas,
        retrieval: Retrieval,
        settings: SearchSettings,
        threshold: float,
        estimate_focal: bool,
    ) -> None:
        self._atlas, self._retrieval, self._settings = atlas, retrieval, settings
        self._threshold, self._estimate_focal = threshold, estimate_focal
        self._pools: dict[int, MatchPool] = defaultdict(MatchPool)
        self.sift_matches = Matches.none()
        """The largest set, whether or not it gave a pose."""

    def near(
        self, query: QueryFeatures, key: SliceKey, expected: Rigid, sigmas: PoseSigmas | None
    ) -> Hypothesis | None:
        """Match only among the points that a session's own pose says are in sight, within its uncertainty."""
        points, features, pool = self._points(query, key), query.features, self._pools[key[0]]
        if isinstance(points, LearnedPoints):
            views = covisible_views(points, expected_rows(features, points, expected, _EXPECTED_MARGIN)[0])
            return self._estimated(query, key, pool.add_views(features, points, views))
        if not isinstance(points, Slice):
            return None
        if (found := self._confirmed(features, points, key, expected)) or points.compressed:
            return found
        depth = float(
            np.median(
                np.linalg.norm(
                    points.points(np.arange(0, len(points.ids), 16)) - expected.translation, axis=1
                )
            )
        )
        radius = float(np.clip(search_radius(sigmas, depth), *_WIDE_RADII))
        return self._estimated(query, key, pool.add_sift(match_within(features, points, expected, radius)))

    def near_matches(self, cell: int, expected: Rigid) -> Matches:
        """All that descriptors have matched close to where a pose puts it, however few."""
        return self._best_per_point(self._pools[cell].all(), expected)

    def _confirmed(
        self, features: Features, points: Slice, key: SliceKey, expected: Rigid
    ) -> Hypothesis | None:
        """With no RANSAC, if most features match the very points that the pose puts beside them."""
        matches = match_guided(features, points, expected, _GUIDED_RADIUS * self._threshold)
        fit = refine_pose(matches, expected, self._threshold)
        if not fit or fit.inlier_count < max(
            2 * self._settings.min_inliers, _MIN_GUIDED_SHARE * len(matches)
        ):
            return None
        inliers = replace(matches[fit.inliers], weights=np.ones(fit.inlier_count))
        firmness = worst_case_sigmas(inliers, fit.pose, _DISTRUSTED)
        return Hypothesis(key, fit.pose, 1.0, inliers, len(inliers), firmness, 1.0)

    def anywhere(self, query: QueryFeatures, key: SliceKey, prior: PosePrior) -> Iterator[Hypothesis]:
        """Hypotheses from ever larger sets of matches. Stop drawing them once one is good enough."""
        for matches in self._match_sets(query, key, prior):
            if found := self._estimated(query, key, matches, prior.vertical):
                yield found

    def rival(self, query: QueryFeatures, best: Hypothesis) -> Hypothesis | None:
        """A second pose in the same cell: from other views, or from the matches that the best leaves over."""
        matches, points = self.sift_matches, self._points(query, best.key)
        if isinstance(points, LearnedPoints):
            views = self._retrieval.similar_views_elsewhere(points, query.global_descriptor, best.inliers.ids)
            matches = self._pools[best.key[0]].add_views(query.features, points, views)
        rest = matches[
            zoomed(matches, best.focal_factor).errors(best.pose) > _GUIDED_RADIUS * self._threshold
        ]
        return self._estimated(query, best.key, rest) if rest.evidence >= best.support / 2 else None

    def with_more_evidence(self, query: QueryFeatures, earlier: Hypothesis) -> Hypothesis | None:
        """An earlier strategy's hypothesis, examined again with these features."""
        return self._examined(query, earlier.key, earlier.pose, earlier.focal_factor, earlier.guided)

    def _points(self, query: QueryFeatures, key: SliceKey) -> Points | None:
        return self._atlas.learned(key[0]) if query.learned else self._atlas.slice(key)

    def _match_sets(self, query: QueryFeatures, key: SliceKey, prior: PosePrior) -> Iterator[Matches]:
        points, pool = self._points(query, key), self._pools[key[0]]
        if isinstance(points, LearnedPoints):
            views = self._retrieval.similar_views(points, query.global_descriptor, prior)
            yield pool.add_views(query.features, points, views)
        elif isinstance(points, Slice):
            for matches in _sift_match_sets(query.features, points, prior, self._settings):
                self.sift_matches = max(self.sift_matches, matches, key=len)
                yield pool.add_sift(matches)

    def _estimated(
        self, query: QueryFeatures, key: SliceKey, matches: Matches, vertical: Vertical | None = None
    ) -> Hypothesis | None:
        settings, threshold, factor = self._settings, self._threshold, 1.0
        if self._estimate_focal and (
            focal := estimate_focal(matches, threshold, settings.min_inliers, settings.seed)
        ):
            factor = focal.factor
        fit = find_pose(zoomed(matches, factor), threshold, vertical, settings)
        if not fit or matches[fit.inliers].evidence < settings.min_inliers / 2:
            return None
        return self._examined(query, key, fit.pose, factor, Matches.none())

    def _examined(
        self, query: QueryFeatures, key: SliceKey, pose: Rigid, factor: float, guided: Matches
    ) -> Hypothesis | None:
        """Find more matches with a pose's help, refine it on all, and measure the evidence for it."""
        if (points := self._points(query, key)) is None:
            return None
        features, pool = replace(query.features, rays=query.features.rays / factor), self._pools[key[0]]
        rows, expected = expected_rows(features, points, pose, 0.0)
        if isinstance(
            points, LearnedPoints
        ):  # They match any neighbour nearly as well, so it only picks views.
            pool.add_views(query.features, points, covisible_views(points, rows))
        elif self._settings.guided:
            guided = match_guided(features, points, pose, self._threshold)
        found = zoomed(pool.all(), factor)
        matches = self._best_per_point(Matches.join([found, guided]), pose)
        if not (fit := refine_pose(matches, pose, self._threshold)):
            return None
        pose, inliers = fit.pose, matches[fit.inliers]
        support = self._best_per_point(found[found.errors(pose) < self._threshold], pose)
        firmness = worst_case_sigmas(
            inliers[(inliers.weights > 0) & consistent(inliers, pose)], pose, _DISTRUSTED
        )
        share = _LEARNED_MATCHED_SHARE if query.learned else _MATCHED_SHARE
        explained = explained_share(features.rays, expected, inliers.rays, share)
        return Hypothesis(key, pose, factor, inliers, support.evidence, firmness, explained, guided)

    def _best_per_point(self, matches: Matches, pose: Rigid) -> Matches:
        """Of each point's matches that are near the pose, the weightiest and then the nearest."""
        errors = matches.errors(pose) / self._threshold
        near = np.flatnonzero(errors < _GUIDED_RADIUS)
        return matches[near[best_per_group(matches.ids[near], errors[near] - matches.weights[near])]]


def _sift_match_sets(
    features: Features, points: Slice, prior: PosePrior, settings: SearchSettings
) -> Iterator[Matches]:
    if not points.compressed:
        if settings.guided and len(features) > 2 * _SAMPLE:  # Guided matching finds the rest.
            yield match_nearest(features[:: len(features) // _SAMPLE], points)
        yield match_nearest(features, points)
        return
    search = CandidateSearch(features, points, points.compressed, prior, settings)
    yield search.filtered(pairs := search.neighbours())
    if settings.second_stage:
        yield search.rematched(pairs)
    if prior.vertical or prior.position is not None:  # They may have ruled out the truth.
        unaided = replace(search, pose_prior=replace(prior, vertical=None, position=None))
        yield unaided.filtered(unaided.neighbours())
