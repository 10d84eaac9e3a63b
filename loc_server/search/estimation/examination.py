"""Turning a rough pose into a hypothesis: refining it on all that fits, and measuring its evidence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from loc_server.search.estimation.alignment import PatchAligner
from loc_server.search.estimation.camera import NEAR_THRESHOLDS, CameraSolver
from loc_server.search.estimation.evidence import Evidence, LearnedTally, PatchTally, explained_share
from loc_server.search.estimation.verification import Hypothesis
from loc_server.search.extraction import QueryFeatures
from loc_server.search.matching.matchers import corrected, expected_rows
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import consistent, effective_count, worst_case_sigmas
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.estimation.resection import Resection
from slam_core.features.extractor import Features
from slam_core.wire.messages import PoseSigmas

_PATCH_WEIGHT = 0.5
"""An aligned patch counts as a guided match does, since the pose told where to look."""


class Examiner:
    """Examines the poses of one image, all with the same tests, so that their evidence can be compared."""

    def __init__(self, atlas: Atlas, solver: CameraSolver, patches: PatchAligner | None) -> None:
        self._atlas = atlas
        self._settings = atlas.settings
        self._solver = solver
        self._patches = patches
        self._learned: Features | None = None

    def note(self, query: QueryFeatures) -> None:
        """Keep the first learned features for the tallies. Those of a turned image replace them."""
        if query.learned and (query.is_turned or self._learned is None):
            self._learned = query.features

    def examine(
        self,
        query: QueryFeatures,
        key: SliceKey,
        start: Resection,
        unguided: Matches,
        guided: Matches,
        in_view: tuple[Ints, Floats],
    ) -> Hypothesis | None:
        """`in_view` are the rows and true rays of the points that these features should match at `start`."""
        solver = self._solver
        rows, rays = in_view
        matches = self.best_per_point(Matches.join([unguided, guided]), start)
        if not (camera := solver.refine(matches, start)):
            return None
        explained = self._explained(query, start, rays, matches[solver.inliers(matches, camera)])
        camera, matches, tally = self._with_patches(camera, matches)
        if not len(inliers := matches[solver.inliers(matches, camera)]):
            return None
        fitting = self.best_per_point(unguided[solver.inliers(unguided, camera)], camera)
        evidence = Evidence(
            support=effective_count(fitting, camera),
            explained=explained,
            learned=self._learned_tally(key, camera, rows if query.learned else None),
            patches=tally,
            sift_support=effective_count(fitting[~fitting.learned], camera),
            surprise=camera.surprise,
        )
        trusts_patches = tally is None or tally.missed <= self._settings.max_trusted_missed
        sigmas = self._sigmas(inliers if trusts_patches else inliers[~inliers.patches], camera)
        return Hypothesis(key, camera, inliers, evidence, sigmas, guided)

    def confirm(self, key: SliceKey, start: Resection, guided: Matches) -> Hypothesis | None:
        """A session's own pose, refined with no RANSAC, if most guided matches round it are inliers."""
        settings = self._settings
        if not (camera := self._solver.refine(guided, start)):
            return None
        inliers = guided[self._solver.inliers(guided, camera)]
        if len(inliers) < max(2 * settings.min_inliers, settings.min_guided_inlier_share * len(guided)):
            return None
        inliers = replace(inliers, weights=np.ones(len(inliers)))
        evidence = Evidence(effective_count(inliers, camera), explained=1.0)
        return Hypothesis(key, camera, inliers, evidence, self._sigmas(inliers, camera))

    def best_per_point(self, matches: Matches, camera: Resection) -> Matches:
        """One match for each point, of those near the pose: a high weight and a small error win."""
        errors = self._solver.errors(matches, camera)
        near = np.flatnonzero(errors < NEAR_THRESHOLDS)
        return matches[near[best_per_group(matches.ids[near], errors[near] - matches.weights[near])]]

    def _explained(self, query: QueryFeatures, start: Resection, in_view: Floats, inliers: Matches) -> float:
        share = self._settings.learned_region_share if query.learned else self._settings.sift_region_share
        true_rays = start.correction.rays
        return explained_share(true_rays(query.features.rays), in_view, true_rays(inliers.rays), share)

    def _with_patches(
        self, camera: Resection, matches: Matches
    ) -> tuple[Resection, Matches, PatchTally | None]:
        """Align the map's patches at the pose. If more align than chance gives, they refine it too."""
        if not self._patches:
            return camera, matches, None
        aligned, tally = self._patches.at(camera)
        if tally.missed >= self._settings.max_refining_missed:
            return camera, matches, tally
        matches = Matches.join([matches, replace(aligned, weights=_PATCH_WEIGHT * aligned.weights)])
        return self._solver.refine(matches, camera) or camera, matches, tally

    def _learned_tally(self, key: SliceKey, camera: Resection, rows: Ints | None) -> LearnedTally | None:
        """`rows` are the learned points in view, if they are known already."""
        if not (self._learned and (points := self._atlas.learned(key.cell))):
            return None
        true = corrected(self._learned, camera.correction)
        rows = expected_rows(true, points, camera.pose, 0.0)[0] if rows is None else rows
        threshold = self._solver.threshold / camera.correction.focal_factor
        share = self._settings.learned_region_share
        return LearnedTally.of(true, points, rows, camera.pose, threshold, share) if len(rows) else None

    def _sigmas(self, inliers: Matches, camera: Resection) -> PoseSigmas:
        true = camera.correction.applied(inliers)
        trusted = true[consistent(true, camera.pose)]
        return worst_case_sigmas(trusted, camera.pose, self._settings.distrusted_inliers)
