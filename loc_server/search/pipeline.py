"""The search for one image: align patches if its pose is roughly known, and otherwise match features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from loc_server.search.cell_search import CellSearch
from loc_server.search.estimation.alignment import align_patches
from loc_server.search.estimation.focal import refine_focal, zoomed
from loc_server.search.estimation.hypotheses import HypothesisGenerator
from loc_server.search.estimation.verification import Verdict
from loc_server.search.extraction import (
    LEARNED_USUAL,
    SIFT_COARSE,
    SIFT_USUAL,
    QueryImage,
    Strategy,
    escalation,
    keyframe_escalation,
)
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import pose_sigmas
from loc_server.search.query import Located, Query
from loc_server.search.retrieval.atlas import Atlas
from loc_server.settings import SearchSettings
from slam_core.arrays import Image
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import Fix, PoseSigmas

_THRESHOLD_PIXELS = 640 * 480
"""The size of image that `threshold_px` refers to. In a larger one it grows with the resolution."""
_MIN_COARSE_PIXELS = 100_000
"""A smaller image skips the coarse search: SIFT on all of it is as cheap, and its patches often fail."""
_GUESS_SIGMAS = PoseSigmas(0.0, 5.0)
"""The uncertainty of a dead-reckoned guess, which is enough to search as widely as patches can."""


@dataclass(frozen=True, eq=False)
class ImageSearch:
    """One query's search in one map, by three methods from the cheapest to the most general."""

    query: Query
    image: QueryImage
    atlas: Atlas
    settings: SearchSettings
    threshold: float
    """The largest reprojection error of an inlier, in normalized image coordinates."""

    @staticmethod
    def of(grey: Image, query: Query, atlas: Atlas) -> ImageSearch:
        settings = atlas.settings
        camera = query.image.camera
        up_in_camera = query.prior.up_in_camera
        if up_in_camera is None and query.expected:
            up_in_camera = atlas.frame.level_from_world[2] @ query.expected.rotation
        guided = query.expected is not None and settings.guided
        image = QueryImage(grey, camera, up_in_camera, guided, atlas)
        threshold = settings.threshold_px / camera.within(_THRESHOLD_PIXELS).focal_px
        return ImageSearch(query, image, atlas, settings, threshold)

    def run(self) -> Located:
        return self._align_at_expected_pose() or self._align_at_coarse_fix() or self._match_features()

    def _align_at_expected_pose(self) -> Located | None:
        """Align the map's patches at the session's own pose, or at its guesses. This needs no features."""
        if self.query.expected:
            return self._align([self.query.expected], self.query.sigmas)
        return self._align(self.query.guesses, _GUESS_SIGMAS)

    def _align_at_coarse_fix(self) -> Located | None:
        """For a calibrated session with no pose: find one by SIFT on a small image, and align patches there.

        That pose must explain the whole image, as 400 features cannot tell a place from a look-alike.
        """
        query = self.query
        if not query.coarse_first or query.expected or query.image.estimate_focal:
            return None
        if not self.atlas.patches or self.image.grey.size < _MIN_COARSE_PIXELS:
            return None
        cells = self._cell_search()
        cells.search(self.image.features(SIFT_COARSE))
        verdict = cells.verdict()
        if not verdict.fix or verdict.is_partial:
            return None
        return self._align([verdict.fix.pose], verdict.fix.worst_case_sigmas, SIFT_USUAL)

    def _match_features(self) -> Located:
        """Extract, match, estimate and verify with one strategy after another, until one gives a fix."""
        cells = self._cell_search()
        verdict = cells.verdict()
        for strategy in self._strategies():
            if strategy.turn_deg and verdict.best and verdict.best.support >= self.settings.min_inliers:
                break  # So many matches show that the image is the right way up.
            features = self.image.features(strategy)
            cells.search(features)
            cells.search_for_rivals(features)
            verdict = cells.verdict()
            if fix := verdict.fix:
                return self._fix(fix.pose, fix.inliers, fix.focal_factor, strategy)
        return self._failure(verdict, cells)

    def _cell_search(self) -> CellSearch:
        generator = HypothesisGenerator(self.atlas, self.threshold, self.query.image.estimate_focal)
        return CellSearch(self.query, self.atlas, generator)

    def _strategies(self) -> list[Strategy]:
        knows_gravity = self.image.up_in_camera is not None
        if self.query.is_keyframe:
            ladder = keyframe_escalation(self.query.first, self.query.fallback_index, knows_gravity)
        else:
            ladder = escalation(self.query.first, knows_gravity)
        usable = [strategy for strategy in ladder if self.atlas.learned_extractor or not strategy.learned]
        return usable if self.atlas.cells else []

    def _align(
        self, poses: Sequence[Rigid], sigmas: PoseSigmas | None, found_by: Strategy | None = None
    ) -> Located | None:
        """The fix from the first of the poses at which the map's patches align."""
        for pose in poses:
            if (patches := self.atlas.patches) and (
                aligned := align_patches(
                    patches, self.image.grey, self.image.camera, pose, sigmas, self.settings
                )
            ):
                return self._fix(*aligned, 1.0, found_by)
        return None

    def _fix(self, pose: Rigid, inliers: Matches, focal_factor: float, found_by: Strategy | None) -> Located:
        """The answer for a pose. The inliers' rays are under `focal_factor` times the given focal length."""
        if found_by:
            self.atlas.fetch_around(pose.translation)
        sigmas = pose_sigmas(inliers, pose)
        inliers = zoomed(inliers, 1 / focal_factor)
        focal = None
        if self.query.image.estimate_focal:
            focal = refine_focal(inliers, pose, focal_factor, self.threshold)
        return Located(
            fix=Fix(pose, len(inliers), sigmas.position, sigmas.orientation_deg),
            matches=inliers,
            focal=focal,
            focal_factor=focal_factor if focal else None,
            strategy=found_by,
        )

    def _failure(self, verdict: Verdict, cells: CellSearch) -> Located:
        """The answer without a fix: the reason, the best matches, and a coarse position by retrieval."""
        reason = verdict.objection
        if not self.atlas.cells:
            reason = "the map has no points, and gives only a coarse position"
        elif self.image.most_features < self.settings.min_inliers:
            return Located(reason=f"the image has too little texture: {self.image.most_features} features")
        failed = Located(reason=reason, matches=cells.unverified_matches())
        if len(self.atlas.cells) == 1:
            return failed
        model = self.atlas.retrieval.place_model
        learned = model.places.extractor is self.atlas.learned_extractor
        descriptor = self.image.features(LEARNED_USUAL if learned else SIFT_USUAL).global_descriptor
        return replace(failed, global_descriptor=descriptor, coarse=model.nearest_image(descriptor))
