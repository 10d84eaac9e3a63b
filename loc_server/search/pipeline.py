"""The search for one image: align patches if its pose is roughly known, and otherwise match features."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from loc_server.search.cell_search import CellSearch
from loc_server.search.estimation.alignment import PatchAligner
from loc_server.search.estimation.camera import CameraSolver
from loc_server.search.estimation.evidence import Evidence
from loc_server.search.estimation.hypotheses import HypothesisGenerator
from loc_server.search.estimation.priors import intrinsics_prior
from loc_server.search.estimation.verification import Hypothesis, Verdict
from loc_server.search.extraction import (
    LEARNED_USUAL,
    SIFT_COARSE,
    SIFT_DETAILED,
    SIFT_USUAL,
    QueryImage,
    Strategy,
    escalation,
    keyframe_escalation,
)
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import effective_count
from loc_server.search.query import Located, Query
from loc_server.search.retrieval.atlas import Atlas
from loc_server.settings import SearchSettings
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.wire.messages import PoseSigmas

_THRESHOLD_PIXELS = 640 * 480
"""The size of image that `threshold_px` refers to. In a larger one it grows with the resolution."""
_MIRRORED = "the image is mirrored: flip it, or switch off the front camera's mirroring"
_GUESS_SIGMAS = PoseSigmas(0.0, 5.0)
"""The uncertainty of a dead-reckoned guess, which is enough to search as widely as patches can."""


@dataclass(frozen=True, eq=False)
class ImageSearch:
    """One query's search in one map, by three methods from the cheapest to the most general."""

    query: Query
    image: QueryImage
    atlas: Atlas
    settings: SearchSettings
    solver: CameraSolver
    patches: PatchAligner | None

    @staticmethod
    def of(grey: Image, query: Query, atlas: Atlas) -> ImageSearch:
        settings = atlas.settings
        camera = query.image.camera
        up_in_camera = query.prior.up_in_camera
        if up_in_camera is None and query.expected:
            up_in_camera = atlas.frame.level_from_world[2] @ query.expected.rotation
        guided = query.expected is not None and settings.guided
        threshold = settings.threshold_px / camera.within(_THRESHOLD_PIXELS).focal_px
        intrinsics = query.intrinsics or intrinsics_prior(
            camera, not query.image.estimate_focal, atlas.cameras
        )
        zoom = (
            intrinsics.mode.focal_factor * _focal_in_diagonals(camera) / _focal_in_diagonals(atlas.cameras[0])
        )
        image = QueryImage(grey, camera, up_in_camera, guided, atlas, zoom)
        patches = PatchAligner(atlas.patches, grey, camera, settings) if atlas.patches else None
        solver = CameraSolver(intrinsics, threshold, settings.camera)
        return ImageSearch(query, image, atlas, settings, solver, patches)

    def run(self) -> Located:
        if located := self._align_at_expected_pose():
            return located
        strategies = self._strategies()
        coarse = self._match_coarsely() if SIFT_USUAL in strategies else None
        if coarse and coarse.fix and self._rests_on_patches(coarse.fix) and self._is_settled(coarse, True):
            return self._success(coarse.fix, coarse, SIFT_USUAL)
        if coarse and not coarse.best and SIFT_DETAILED in strategies:
            strategies.remove(SIFT_USUAL)  # SIFT is a long shot then, and is tried only once, in full detail.
        return self._match_features(strategies)

    def _align_at_expected_pose(self) -> Located | None:
        """Align the map's patches at the session's own pose, or at its guesses. This needs no features."""
        query = self.query
        if not self.patches:
            return None
        sigmas = query.sigmas if query.expected else _GUESS_SIGMAS
        for pose in [query.expected] if query.expected else query.guesses:
            if not (aligned := self.patches.near(self.solver.start_at(pose), sigmas)):
                continue
            refined, inliers, tally = aligned
            if camera := self.solver.refine(inliers, self.solver.start_at(refined)):
                confidence = Evidence(effective_count(inliers, camera), 1.0, patches=tally).doubt.confidence
                if confidence >= self.settings.min_confidence:
                    return Located.at(camera, inliers, confidence, self.solver)
        return None

    def _match_coarsely(self) -> Verdict | None:
        """For a calibrated camera with no pose: find one by SIFT on a small image, and by patches."""
        query = self.query
        smallest, largest = self.settings.coarse_pixels
        if not query.coarse_first or query.expected or query.image.estimate_focal:
            return None
        if not (self.patches and smallest <= self.image.grey.size <= largest):
            return None
        cells = CellSearch(query, self.atlas, HypothesisGenerator(self.atlas, self.solver, self.patches))
        return cells.search(self.image.features(SIFT_COARSE))

    def _rests_on_patches(self, fix: Hypothesis) -> bool:
        """Whether most patches align. 400 coarse features give no exact pose, and fit look-alikes too."""
        tally = fix.evidence.patches
        are_enough = fix.inliers.patches.sum() >= self.settings.min_patch_inliers
        return bool(tally and are_enough and tally.missed <= self.settings.max_trusted_missed)

    def _match_features(self, strategies: list[Strategy]) -> Located:
        """Extract, match, estimate and verify with one strategy after another, until one gives a fix."""
        generator = HypothesisGenerator(self.atlas, self.solver, self.patches)
        cells = CellSearch(self.query, self.atlas, generator)
        verdict = cells.verdict()
        found_by = None
        is_straight = False
        for strategy in strategies:
            if strategy is not strategies[0] and not self._is_promising(strategy, strategies, verdict):
                continue
            verdict = cells.search(self.image.features(strategy))
            if verdict.best and not is_straight:  # The first pose names a cell to test for mirroring in.
                sift = SIFT_USUAL if self.image.has(SIFT_USUAL) else SIFT_COARSE
                if generator.is_mirrored(self.image.features(sift), verdict.best):
                    return Located(reason=_MIRRORED)
                is_straight = True
            found_by = (found_by or strategy) if verdict.fix else None
            if self._is_settled(verdict, can_add_learned=LEARNED_USUAL in strategies):
                break
        if not verdict.fix and self.atlas.lighterglue and not self.query.is_keyframe:
            beside = self.solver.start_at(self.query.neighbour) if self.query.neighbour else None
            verdict = cells.search_with_lighterglue(self.image.features(LEARNED_USUAL), beside)
        if verdict.fix:
            return self._success(verdict.fix, verdict, found_by)
        return self._failure(verdict, cells)

    def _is_promising(self, strategy: Strategy, strategies: list[Strategy], verdict: Verdict) -> bool:
        """Whether a fallback may help. An image that is not in the map would otherwise try them all."""
        if strategy.turn_deg:
            if verdict.doubt.chance < 0:
                return False  # So many matches show that the image is the right way up.
            ways = [LEARNED_USUAL, *(each for each in strategies if each.turn_deg)]
            return strategy == max(ways, key=lambda each: self.image.features(each).similarity)
        if strategy.learned and strategy.scale > 1:
            return verdict.doubt.chance < self.settings.max_promising_chance or bool(self.query.neighbour)
        return True

    def _is_settled(self, verdict: Verdict, can_add_learned: bool) -> bool:
        """Whether more strategies would change nothing. Trying all would give a look-alike many chances."""
        if can_add_learned and verdict.best and not verdict.best.evidence.learned:
            evidence = verdict.best.evidence
            is_whole = not evidence.is_partial(self.settings.well_explained_share)
            is_ample = evidence.sift_support >= self.settings.ample_sift_support
            # Rivals are left out, since learned features would only match the copies better.
            is_sure = evidence.doubt.confidence >= self.settings.sure_confidence
            return verdict.fix is not None and is_sure and (is_whole or is_ample)
        return verdict.fix is not None or verdict.is_look_alike

    def _strategies(self) -> list[Strategy]:
        knows_gravity = self.image.up_in_camera is not None or self.query.neighbour is not None
        if self.query.is_keyframe:
            ladder = keyframe_escalation(self.query.first, self.query.fallback_index, knows_gravity)
        else:
            ladder = escalation(self.query.first, knows_gravity)
        usable = [strategy for strategy in ladder if self.atlas.learned_extractor or not strategy.learned]
        return usable if self.atlas.cells else []

    def _success(self, fix: Hypothesis, verdict: Verdict, found_by: Strategy | None) -> Located:
        self.atlas.fetch_around(fix.pose.translation)
        located = Located.at(fix.camera, fix.inliers, verdict.doubt.confidence, self.solver)
        return replace(located, strategy=found_by, verdict=verdict)

    def _failure(self, verdict: Verdict, cells: CellSearch) -> Located:
        """The answer without a fix: the reason, the best matches, and a coarse position by retrieval."""
        reason = verdict.objection
        if not self.atlas.cells:
            reason = "the map has no points, and gives only a coarse position"
        elif self.image.most_features < self.settings.min_inliers:
            return Located(reason=f"the image has too little texture: {self.image.most_features} features")
        # A window of keyframes can make up for too few matches, and must not add up those of a look-alike.
        is_refuted = verdict.doubt.look_alike > 0 or verdict.doubt.rival > 0
        matches = Matches.none() if is_refuted else cells.unverified_matches()
        failed = Located(reason=reason, matches=matches, verdict=verdict)
        if len(self.atlas.cells) == 1:
            return failed
        model = self.atlas.retrieval.place_model
        learned = model.places.extractor is self.atlas.learned_extractor
        descriptor = self.image.features(LEARNED_USUAL if learned else SIFT_USUAL).global_descriptor
        return replace(failed, global_descriptor=descriptor, coarse=model.nearest_image(descriptor))


def _focal_in_diagonals(camera: Camera) -> float:
    return camera.focal_px / math.hypot(camera.width, camera.height)
