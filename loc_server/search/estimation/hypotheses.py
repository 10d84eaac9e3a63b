"""From one image's features to pose hypotheses in one cell: match, estimate, and measure the evidence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loc_server.search.estimation.focal import estimate_focal, zoomed
from loc_server.search.estimation.verification import Hypothesis, explained_share
from loc_server.search.extraction import QueryFeatures
from loc_server.search.matching.compressed import CompressedMatcher
from loc_server.search.matching.matchers import (
    MatchPool,
    covisible_views,
    expected_rows,
    match_guided,
    match_nearest,
    match_within,
)
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import consistent, find_pose, search_radius, worst_case_sigmas
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import LearnedPoints, Points, Slice
from slam_core.arrays import Floats, best_per_group
from slam_core.estimation.absolute_pose import Vertical, refine_pose
from slam_core.features.extractor import Features
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import PoseSigmas

_NEAR_THRESHOLDS = 3.0
"""A match is near a pose if its reprojection error is under this many inlier thresholds."""
_VIEW_MARGIN = 0.1
"""Points this far outside the image, in normalized coordinates, may be in view of an inexact pose."""
_WINDOW_RADII = (0.08, 0.2)
"""The bounds of the search window round a session's pose, in normalized coordinates. In a smaller one,
false matches would agree with that pose by chance."""
_SAMPLED_FEATURES = 300
"""About this many SIFT features are matched first. If they give a pose, guided matching finds the rest."""


class HypothesisGenerator:
    """Generates one image's pose hypotheses. It pools each cell's matches, so that strategies add up."""

    def __init__(self, atlas: Atlas, threshold: float, estimate_focal: bool) -> None:
        """`threshold` is the largest reprojection error of an inlier, in normalized image coordinates."""
        self._atlas = atlas
        self._settings = atlas.settings
        self._threshold = threshold
        self._estimate_focal = estimate_focal
        self._pools: dict[int, MatchPool] = defaultdict(MatchPool)
        self.largest_sift_matches = Matches.none()
        """The largest set that unguided SIFT matching gave in any cell, whether or not it led to a pose."""

    def near(
        self, query: QueryFeatures, key: SliceKey, expected: Rigid, sigmas: PoseSigmas | None
    ) -> Hypothesis | None:
        """A hypothesis from only those points that a session's own pose puts in view, within its sigmas."""
        points = self._points(query, key)
        features = query.features
        pool = self._pools[key.cell]
        if isinstance(points, LearnedPoints):
            rows, _ = expected_rows(features, points, expected, _VIEW_MARGIN)
            views = covisible_views(points, rows, self._settings.matched_views)
            return self._estimate(query, key, pool.add_views(features, points, views))
        if not isinstance(points, Slice):
            return None
        if (found := self._confirm(features, points, key, expected)) or points.compressed:
            return found
        radius = float(np.clip(search_radius(sigmas, _depth(points, expected.translation)), *_WINDOW_RADII))
        matches = match_within(features, points, expected, radius, self._settings.max_distance_ratio)
        return self._estimate(query, key, pool.add_sift(matches))

    def anywhere(self, query: QueryFeatures, key: SliceKey, prior: PosePrior) -> Iterator[Hypothesis]:
        """Hypotheses from ever more expensive sets of matches. The caller stops when one is good enough."""
        points = self._points(query, key)
        pool = self._pools[key.cell]
        if isinstance(points, LearnedPoints):
            views = self._atlas.retrieval.similar_views(points, query.global_descriptor, prior.heading_deg)
            matches = pool.add_views(query.features, points, views)
            if found := self._estimate(query, key, matches, prior.vertical):
                yield found
        elif isinstance(points, Slice):
            for matches in self._sift_match_sets(query.features, points, prior):
                self.largest_sift_matches = max(self.largest_sift_matches, matches, key=len)
                if found := self._estimate(query, key, pool.add_sift(matches), prior.vertical):
                    yield found

    def rival(self, query: QueryFeatures, best: Hypothesis) -> Hypothesis | None:
        """A second pose in the best one's cell, from its outliers. XFeat is matched to other views for it."""
        matches = self.largest_sift_matches
        points = self._points(query, best.key)
        if isinstance(points, LearnedPoints):
            retrieval = self._atlas.retrieval
            views = retrieval.similar_views_elsewhere(points, query.global_descriptor, best.inliers.ids)
            matches = self._pools[best.key.cell].add_views(query.features, points, views)
        errors = zoomed(matches, best.focal_factor).errors(best.pose)
        return self._estimate(query, best.key, matches[errors > _NEAR_THRESHOLDS * self._threshold])

    def with_more_evidence(self, query: QueryFeatures, earlier: Hypothesis) -> Hypothesis | None:
        """An earlier strategy's hypothesis, examined again with these features."""
        return self._examine(query, earlier.key, earlier.pose, earlier.focal_factor, earlier.guided)

    def matches_near(self, cell: int, pose: Rigid) -> Matches:
        """The cell's pooled matches that are near the pose, however few they are."""
        return self._best_per_point(self._pools[cell].all(), pose)

    def _points(self, query: QueryFeatures, key: SliceKey) -> Points | None:
        return self._atlas.learned(key.cell) if query.learned else self._atlas.slice(key)

    def _sift_match_sets(self, features: Features, points: Slice, prior: PosePrior) -> Iterator[Matches]:
        settings = self._settings
        if points.compressed:
            yield from CompressedMatcher(features, points, points.compressed, prior, settings).match_sets()
            return
        if settings.guided and len(features) > 2 * _SAMPLED_FEATURES:
            sample = features[:: len(features) // _SAMPLED_FEATURES]
            yield match_nearest(sample, points, settings.max_distance_ratio)
        yield match_nearest(features, points, settings.max_distance_ratio)

    def _confirm(
        self, features: Features, points: Slice, key: SliceKey, expected: Rigid
    ) -> Hypothesis | None:
        """The session's own pose, refined with no RANSAC, if most guided matches round it are inliers."""
        settings = self._settings
        matches = match_guided(features, points, expected, _NEAR_THRESHOLDS * self._threshold)
        fit = refine_pose(matches, expected, self._threshold)
        needed = max(2 * settings.min_inliers, settings.min_guided_inlier_share * len(matches))
        if not fit or fit.inlier_count < needed:
            return None
        inliers = replace(matches[fit.inliers], weights=np.ones(fit.inlier_count))
        sigmas = worst_case_sigmas(inliers, fit.pose, settings.distrusted_inliers)
        return Hypothesis(key, fit.pose, 1.0, inliers, len(inliers), sigmas, explained=1.0)

    def _estimate(
        self, query: QueryFeatures, key: SliceKey, matches: Matches, vertical: Vertical | None = None
    ) -> Hypothesis | None:
        """Estimate the focal length if it is unknown, and the pose by RANSAC. Examine it if it may do."""
        settings = self._settings
        focal = None
        if self._estimate_focal:
            focal = estimate_focal(matches, self._threshold, settings.min_inliers, settings.seed)
        focal_factor = focal.factor if focal else 1.0
        fit = find_pose(zoomed(matches, focal_factor), self._threshold, vertical, settings)
        if not fit or matches[fit.inliers].evidence < settings.min_inliers / 2:
            return None
        return self._examine(query, key, fit.pose, focal_factor, Matches.none())

    def _examine(
        self, query: QueryFeatures, key: SliceKey, pose: Rigid, focal_factor: float, guided: Matches
    ) -> Hypothesis | None:
        """Find more matches with a pose's help, refine it on all, and measure the evidence for it."""
        if (points := self._points(query, key)) is None:
            return None
        settings = self._settings
        pool = self._pools[key.cell]
        features = replace(query.features, rays=query.features.rays / focal_factor)
        rows, expected_rays = expected_rows(features, points, pose, 0.0)
        if isinstance(points, LearnedPoints):
            # XFeat matches any neighbouring keypoint nearly as well, so the pose only picks more views.
            pool.add_views(query.features, points, covisible_views(points, rows, settings.matched_views))
        elif settings.guided:
            guided = match_guided(features, points, pose, self._threshold)
        unguided = zoomed(pool.all(), focal_factor)
        matches = self._best_per_point(Matches.join([unguided, guided]), pose)
        if not (fit := refine_pose(matches, pose, self._threshold)):
            return None
        pose = fit.pose
        inliers = matches[fit.inliers]
        support = self._best_per_point(unguided[unguided.errors(pose) < self._threshold], pose).evidence
        sigmas = worst_case_sigmas(inliers[consistent(inliers, pose)], pose, settings.distrusted_inliers)
        share = settings.learned_region_share if query.learned else settings.sift_region_share
        explained = explained_share(features.rays, expected_rays, inliers.rays, share)
        return Hypothesis(key, pose, focal_factor, inliers, support, sigmas, explained, guided)

    def _best_per_point(self, matches: Matches, pose: Rigid) -> Matches:
        """One match for each point, of those near the pose: a high weight and a small error win."""
        errors = matches.errors(pose) / self._threshold
        near = np.flatnonzero(errors < _NEAR_THRESHOLDS)
        return matches[near[best_per_group(matches.ids[near], errors[near] - matches.weights[near])]]


def _depth(points: Slice, position: Floats) -> float:
    """The median distance to the slice's points, from every sixteenth."""
    sample = points.points(np.arange(0, len(points.ids), 16))
    return float(np.median(np.linalg.norm(sample - position, axis=1)))
