"""From one image's features to pose hypotheses in one cell: choosing matches, and finding poses in them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loc_server.search.estimation.alignment import PatchAligner
from loc_server.search.estimation.camera import NEAR_THRESHOLDS, CameraSolver
from loc_server.search.estimation.examination import Examiner
from loc_server.search.estimation.verification import Hypothesis
from loc_server.search.extraction import QueryFeatures
from loc_server.search.matching.compressed import CompressedMatcher
from loc_server.search.matching.matchers import (
    MatchPool,
    corrected,
    covisible_views,
    expected_rows,
    match_glued,
    match_guided,
    match_nearest,
    match_twins,
    match_within,
    nearest_views,
)
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import search_radius
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from loc_server.search.retrieval.plan import PosePrior
from loc_server.search.retrieval.points import LearnedPoints, Points, Slice
from slam_core.arrays import Floats, Mask
from slam_core.estimation.absolute_pose import Vertical
from slam_core.estimation.resection import Resection
from slam_core.features.extractor import Features
from slam_core.features.sift import mirrored
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import PoseSigmas

_VIEW_MARGIN = 0.1
"""Points this far outside the image, in normalized coordinates, may be in view of an inexact pose."""


class HypothesisGenerator:
    """Generates one image's pose hypotheses. It pools each cell's matches, so that strategies add up."""

    def __init__(self, atlas: Atlas, solver: CameraSolver, patches: PatchAligner | None = None) -> None:
        self.examiner = Examiner(atlas, solver, patches)
        self._atlas = atlas
        self._settings = atlas.settings
        self._solver = solver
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
        start = self._solver.start_at(expected)
        guided = match_guided(features, points, start, NEAR_THRESHOLDS * self._solver.threshold)
        if (found := self.examiner.confirm(key, start, guided)) or points.compressed:
            return found
        reach = search_radius(sigmas, _depth(points, expected.translation))
        radius = float(np.clip(reach, *self._settings.window_radii))
        matches = match_within(features, points, start, radius, self._settings.max_distance_ratio)
        return self._estimate(query, key, pool.add_sift(matches))

    def beside(self, query: QueryFeatures, key: SliceKey, neighbour: Rigid) -> Hypothesis | None:
        """A hypothesis from only those matches that lie roughly where a nearby frame's pose puts them."""
        points = self._points(query, key)
        start = self._solver.start_at(neighbour)
        radius = self._settings.neighbour_radius
        if isinstance(points, LearnedPoints):
            rows, _ = expected_rows(
                corrected(query.features, start.correction), points, neighbour, _VIEW_MARGIN
            )
            views = covisible_views(points, rows, 2 * self._settings.matched_views)
            self._pools[key.cell].add_views(query.features, points, views)
        elif isinstance(points, Slice) and not points.compressed:
            ratio = self._settings.max_distance_ratio
            self._pools[key.cell].add_sift(match_within(query.features, points, start, radius, ratio))
        matches = self._pools[key.cell].all()
        return self._estimate(
            query, key, matches[start.correction.applied(matches).errors(neighbour) < radius]
        )

    def glued(self, query: QueryFeatures, key: SliceKey, rough: Resection) -> Hypothesis | None:
        """A hypothesis from LighterGlue's matches to the views that are nearest to a rough pose.

        LighterGlue also matches mere layout, so its matches count against chance, and explain nothing.
        """
        atlas = self._atlas
        settings = self._settings
        if not (atlas.lighterglue and (points := atlas.learned(key.cell))):
            return None
        rows, rays = expected_rows(corrected(query.features, rough.correction), points, rough.pose, 0.0)
        poses = nearest_views(points, rows, rough.pose, atlas.view_poses, settings.glued_views)
        matches = match_glued(
            query.features, points, poses, atlas.lighterglue, settings.min_glued_probability
        )
        if not (camera := self._solver.estimate(matches, None, settings)):
            return None
        unguided = Matches.join([self._unguided(), matches])
        found = self.examiner.examine(query, key, camera, unguided, Matches.none(), (rows, rays))
        if not (found and (tally := found.evidence.learned)):
            return None
        return replace(found, evidence=replace(found.evidence, explained=tally.explained))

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

        def fits_best(matches: Matches) -> Mask:
            return np.asarray(self._solver.errors(matches, best.camera) < NEAR_THRESHOLDS)

        points = self._points(query, best.key)
        matches = self.largest_sift_matches
        if isinstance(points, LearnedPoints):
            retrieval = self._atlas.retrieval
            views = retrieval.similar_views_elsewhere(points, query.global_descriptor, best.inliers.ids)
            matches = self._pools[best.key.cell].add_views(query.features, points, views)
        elif isinstance(points, Slice) and not points.compressed:
            matches = match_twins(self._sample(query.features), points, fits_best)
        outliers = matches[~fits_best(matches)]
        needed = max(
            self._settings.min_examined_support, self._settings.rivals.examined_share * best.evidence.support
        )
        if outliers.evidence < needed:
            return None
        camera = self._solver.with_intrinsics(outliers, best.camera.correction, None, self._settings)
        if not camera or outliers[self._solver.inliers(outliers, camera)].evidence < needed:
            return None
        return self._examine(query, best.key, camera, Matches.none())

    def is_mirrored(self, query: QueryFeatures, best: Hypothesis) -> bool:
        """Whether far more SIFT features match when they are flipped, as in a front camera's picture."""
        points = self._atlas.slice(best.key)
        sample = self._sample(query.features)
        for features in (sample[::3], sample):  # A third of them settles most pictures.
            straight = len(match_nearest(features, points, self._settings.mirror_ratio))
            flipped = len(match_nearest(mirrored(features), points, self._settings.mirror_ratio))
            if flipped <= straight:
                return False
        return flipped > self._settings.mirror_lead * straight + 5

    def with_more_evidence(self, query: QueryFeatures, earlier: Hypothesis) -> Hypothesis | None:
        """An earlier strategy's hypothesis, examined again with these features."""
        return self._examine(query, earlier.key, earlier.camera, earlier.guided)

    def across_cells(self, query: QueryFeatures, key: SliceKey) -> Hypothesis | None:
        """A hypothesis from all cells' matches together, for a view whose points lie in several."""
        return self._estimate(query, key, self._unguided())

    def matches_near(self, cell: int, pose: Rigid) -> Matches:
        """The cell's pooled matches that are near the pose, however few they are."""
        return self.examiner.best_per_point(self._pools[cell].all(), self._solver.start_at(pose))

    def _points(self, query: QueryFeatures, key: SliceKey) -> Points | None:
        return self._atlas.learned(key.cell) if query.learned else self._atlas.slice(key)

    def _sift_match_sets(self, features: Features, points: Slice, prior: PosePrior) -> Iterator[Matches]:
        settings = self._settings
        if points.compressed:
            yield from CompressedMatcher(features, points, points.compressed, prior, settings).match_sets()
            return
        if settings.guided and len(features) > 2 * settings.sampled_features:
            sample = self._sample(features)
            matches = match_nearest(sample, points, settings.max_distance_ratio)
            if len(matches) >= settings.min_sample_share * len(sample):
                yield matches
        yield match_nearest(features, points, settings.max_distance_ratio)

    def _estimate(
        self, query: QueryFeatures, key: SliceKey, matches: Matches, vertical: Vertical | None = None
    ) -> Hypothesis | None:
        """Estimate the pose and the intrinsics by RANSAC. Examine them if they may do."""
        camera = self._solver.estimate(matches, vertical, self._settings)
        if (
            camera
            and matches[self._solver.inliers(matches, camera)].evidence >= self._settings.min_examined_support
        ):
            return self._examine(query, key, camera, Matches.none())
        return None

    def _examine(
        self, query: QueryFeatures, key: SliceKey, start: Resection, guided: Matches
    ) -> Hypothesis | None:
        """Find more matches with a pose's help, and have it examined on all."""
        if (points := self._points(query, key)) is None:
            return None
        rows, rays = expected_rows(corrected(query.features, start.correction), points, start.pose, 0.0)
        if isinstance(points, LearnedPoints):
            # XFeat matches any neighbouring keypoint nearly as well, so the pose only picks more views.
            views = covisible_views(points, rows, self._settings.matched_views)
            self._pools[key.cell].add_views(query.features, points, views)
        elif self._settings.guided:
            guided = match_guided(query.features, points, start, self._solver.threshold)
        return self.examiner.examine(query, key, start, self._unguided(), guided, (rows, rays))

    def _sample(self, features: Features) -> Features:
        return features[:: max(len(features) // self._settings.sampled_features, 1)]

    def _unguided(self) -> Matches:
        return Matches.join([Matches.none(), *(pool.all() for pool in self._pools.values())])


def _depth(points: Slice, position: Floats) -> float:
    """The median distance to the slice's points, from every sixteenth."""
    sample = points.points(np.arange(0, len(points.ids), 16))
    return float(np.median(np.linalg.norm(sample - position, axis=1)))
