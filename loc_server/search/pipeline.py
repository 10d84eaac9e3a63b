"""One image's search: align, or else extract, retrieve, match, estimate and verify until a pose is sure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loc_server.search.estimation.alignment import align_patches
from loc_server.search.estimation.focal import refine_focal, zoomed
from loc_server.search.estimation.hypotheses import HypothesisSearch
from loc_server.search.estimation.verification import Hypothesis, Verdict, verify
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import pose_sigmas
from loc_server.search.query import Located, Query
from loc_server.search.query_image import QueryFeatures, QueryImage
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from loc_server.search.retrieval.plan import PosePrior, prompted_plan, suggested_plan
from loc_server.search.retrieval.views import Retrieval
from loc_server.search.strategies import (
    LEARNED_USUAL,
    SIFT_COARSE,
    SIFT_USUAL,
    Strategy,
    escalation,
    keyframe_escalation,
)
from loc_server.settings import SearchSettings
from slam_core.arrays import Image
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import Fix, PoseSigmas

_THRESHOLD_PIXELS = 640 * 480  # In larger images the threshold grows with the resolution.
_SMALL_PIXELS = 100_000  # SIFT on all of such an image is as cheap, and its patches often fail.
_GUESS_SIGMAS = PoseSigmas(0.0, 5.0)
_SUGGESTED_VIEWS, _SUGGESTED_CELLS = 20, 3
_RIVAL_VIEWS, _RIVAL_CELLS = 60, 8


class ImageSearch:
    def __init__(
        self, grey: Image, query: Query, atlas: Atlas, retrieval: Retrieval, settings: SearchSettings
    ) -> None:
        self._query, self._atlas, self._retrieval, self._settings = query, atlas, retrieval, settings
        self.image = QueryImage(grey, query, atlas, retrieval, settings)
        self.threshold = settings.threshold_px / query.image.camera.within(_THRESHOLD_PIXELS).focal_px
        self._prior = PosePrior.of(query.prior, query.expected, atlas.frame)
        self._search = HypothesisSearch(
            atlas, retrieval, settings, self.threshold, query.image.estimate_focal
        )
        self._patches = atlas.patches if settings.guided and settings.patches else None
        self._hypotheses: list[Hypothesis] = []
        self._searched: set[int] = set()
        self._tried: set[tuple[QueryFeatures, int, int | None]] = set()
        self._prompted = list(prompted_plan(atlas, self._prior, settings.slices))

    def run(self) -> Located:
        return self._align_at_belief() or self._align_at_coarse_fix() or self._escalate()

    def _align_at_belief(self) -> Located | None:
        """The cheapest way, for a session that knows its pose."""
        query = self._query
        poses, sigmas = ([query.expected], query.sigmas) if query.expected else (query.guesses, _GUESS_SIGMAS)
        for pose in poses:
            if aligned := self._align(pose, sigmas):
                return self._fix(*aligned)
        return None

    def _align_at_coarse_fix(self) -> Located | None:
        """For a session with no pose: SIFT on a small image finds one, and the patches make it exact.

        The fix must explain the whole image, as so few features cannot tell a place from its copy.
        """
        query = self._query
        if not (self._patches and query.coarse_first) or query.expected or query.image.estimate_focal:
            return None
        if self.image.grey.size < _SMALL_PIXELS:
            return None
        if len((coarse := self.image.features(SIFT_COARSE)).features) >= self._settings.min_inliers:
            self._search_with(coarse)
        fix = self._verdict().fix
        self._hypotheses, self._searched = [], set()
        if fix and not fix.is_partial and (aligned := self._align(fix.pose, fix.firmness)):
            return self._fix(*aligned, strategy=SIFT_USUAL)
        return None

    def _align(self, pose: Rigid, sigmas: PoseSigmas | None) -> tuple[Rigid, Matches] | None:
        if not self._patches:
            return None
        camera = self._query.image.camera
        return align_patches(self._patches, self.image.grey, camera, pose, sigmas, self._settings.seed)

    def _escalate(self) -> Located:
        found, verdict, most_features = None, self._verdict(), 0
        for strategy in self._strategies():
            if strategy.turn_deg and verdict.best and verdict.best.support >= self._settings.min_inliers:
                break  # The image is the right way up.
            query = self.image.features(strategy)
            most_features = max(most_features, len(query.features))
            if len(query.features) < self._settings.min_inliers:
                continue
            self._search_with(query)
            self._search_rivals(query)
            verdict = self._verdict()
            found = (found or strategy) if verdict.fix else None
            if verdict.fix and verdict.fix.is_sure:
                break
        if verdict.fix and found:
            return self._fix(verdict.fix.pose, verdict.fix.inliers, verdict.fix.focal_factor, found)
        return self._failure(verdict, most_features)

    def _strategies(self) -> list[Strategy]:
        query, knows_gravity = self._query, self.image.up_in_camera is not None
        if query.is_keyframe:
            ladder = keyframe_escalation(query.first, query.costly_turn, knows_gravity)
        else:
            ladder = escalation(query.first, knows_gravity)
        usable = [strategy for strategy in ladder if self._atlas.learned_extractor or not strategy.learned]
        return usable if self._atlas.cells else []

    def _search_with(self, query: QueryFeatures) -> None:
        if not self._search_prompted(query) and len(self._atlas.cells) > 1:
            self._search_retrieved(query, _SUGGESTED_VIEWS, _SUGGESTED_CELLS)

    def _search_prompted(self, query: QueryFeatures) -> bool:
        """Search where the session's pose or the prior says. True if that gives a fix."""
        expected, keys = self._query.expected, self._prompted
        if expected and self._settings.guided and keys:
            self._add(self._search.near(query, keys[0], expected, self._query.sigmas))
            if (fix := self._verdict().fix) and fix.is_sure:
                return True
        return any(self._search_cell(query, key, self._prior) for key in self._once_each(query, keys))

    def _search_retrieved(self, query: QueryFeatures, views: int, cells: int) -> None:
        """Search all the cells that look like the image, as each may hold a rival of the others."""
        index = self._retrieval.index(query.learned)
        similar = index.positions[index.retrieve(query.global_descriptor, views)]
        keys = suggested_plan(self._atlas, self._query.hint, similar, self._settings.slices, cells)
        for key in self._once_each(query, keys):
            self._search_cell(query, key, replace(self._prior, position=None))

    def _search_rivals(self, query: QueryFeatures) -> None:
        """A fix that explains only part of the image may be a copy of the true place, so look for that."""
        if (fix := self._verdict().fix) and fix.is_partial:
            self._add(self._search.rival(query, fix))
            if not self._is_prompted(fix):
                self._search_retrieved(query, _RIVAL_VIEWS, _RIVAL_CELLS)

    def _search_cell(self, query: QueryFeatures, key: SliceKey, prior: PosePrior) -> bool:
        """Add the hypotheses of one cell. True if one of them would be a fix on its own."""
        self._searched.add(key[0])
        earlier = sorted(
            (each for each in self._hypotheses if each.key[0] == key[0]), key=lambda each: -each.score
        )
        for found in self._search.anywhere(query, key, prior):
            self._add(found)
            if found.is_sure and not found.is_partial and verify([found], self._settings.min_inliers).fix:
                earlier = [each for each in earlier if each.is_elsewhere_than(found)]
                break
        for hypothesis in earlier[:2]:  # The best and its rival, so that the two stay comparable.
            if hypothesis.support >= self._settings.min_inliers // 2:
                self._add(self._search.with_more_evidence(query, hypothesis))
        own = [each for each in self._hypotheses if each.key[0] == key[0]]
        return verify(own, self._settings.min_inliers).fix is not None

    def _once_each(self, query: QueryFeatures, keys: list[SliceKey]) -> Iterator[SliceKey]:
        """Those keys that these features have not been tried on. Learned points have no slices."""
        for key in keys:
            if (entry := (query, key[0], None if query.learned else key[1])) not in self._tried:
                self._tried.add(entry)
                yield key

    def _add(self, found: Hypothesis | None) -> None:
        """A hypothesis at the place of an earlier one takes over from it, having seen all its evidence."""
        if found:
            same = [each for each in self._hypotheses if not each.is_elsewhere_than(found)]
            merged = found.merged_with(same)
            self._hypotheses = [each for each in self._hypotheses if each not in same] + [merged]

    def _is_prompted(self, hypothesis: Hypothesis) -> bool:
        return any(hypothesis.key[0] == cell for cell, _ in self._prompted)

    def _verdict(self) -> Verdict:
        settled = len(self._searched) == len(self._atlas.cells) or all(
            map(self._is_prompted, self._hypotheses)
        )
        return verify(self._hypotheses, self._settings.min_inliers, self._query.hint, settled)

    def _fix(
        self, pose: Rigid, inliers: Matches, factor: float = 1.0, strategy: Strategy | None = None
    ) -> Located:
        """`inliers` are under the focal length that the pose was found with, which `factor` gives."""
        if strategy:
            self._atlas.fetch_around(pose.translation)
        sigmas, inliers = pose_sigmas(inliers, pose), zoomed(inliers, 1 / factor)
        focal = (
            refine_focal(inliers, pose, factor, self.threshold) if self._query.image.estimate_focal else None
        )
        return Located(
            fix=Fix(pose, len(inliers), sigmas.position, sigmas.orientation_deg),
            matches=inliers,
            focal=focal,
            focal_factor=factor if focal else None,
            strategy=strategy,
        )

    def _failure(self, verdict: Verdict, most_features: int) -> Located:
        """The reason, the matches that other keyframes may yet confirm, and the place by retrieval alone."""
        reason = verdict.objection
        if not self._atlas.cells:
            reason = "the map has no points, and gives only a coarse position"
        elif most_features < self._settings.min_inliers:
            return Located(reason=f"the image has too little texture: {most_features} features")
        matches = self._search.sift_matches
        if (expected := self._query.expected) and self._prompted:
            near = self._search.near_matches(self._prompted[0][0], expected)
            matches = Matches.join([near, matches[~np.isin(matches.ids, near.ids)]])
        failed = Located(reason=reason, matches=matches)
        if len(self._atlas.cells) == 1:
            return failed
        model = self._retrieval.place_model
        learned = model.places.extractor is self._atlas.learned_extractor
        global_descriptor = self.image.features(LEARNED_USUAL if learned else SIFT_USUAL).global_descriptor
        return replace(
            failed, global_descriptor=global_descriptor, coarse=model.nearest_image(global_descriptor)
        )
