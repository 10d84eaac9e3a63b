"""Placing one image's features among the points of one slice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from loc_server.search.candidates import CandidateSearch
from loc_server.search.focal import FocalEstimate, estimate_focal, refine_focal, zoomed
from loc_server.search.matching import Matches, match_guided, match_nearest, visible_rows
from loc_server.search.plan import PosePrior
from loc_server.search.slice import Slice
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats
from slam_core.features.extractor import Features
from slam_core.geometry.absolute_pose import PoseFit, estimate_pose, refine_pose
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import Fix, Localization

_GUIDED_RADIUS = 3.0  # Times the inlier threshold: how wrong a session's own pose may be.
_MIN_GUIDED_SHARE = 0.6  # Round a wrong pose, about one guided match in nine fits by chance.
_MAX_SIGMA_DEG = 0.5  # A pose less sure than this rests on one small patch of the image.
_SAMPLE = 300
_REGION, _REGION_FEATURES = 0.12, 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Located(Localization):
    matches: Matches = field(default_factory=Matches.none)
    """The inliers of the fix. Without one, every match, for several keyframes to settle together."""
    threshold: float = 0.0
    """The largest ray error of an inlier."""
    focal: FocalEstimate | None = None
    global_descriptor: Floats | None = None
    """The whole-image descriptor, if it was needed."""


@dataclass(frozen=True, eq=False)
class Attempt:
    features: Features
    pose_prior: PosePrior
    threshold: float
    estimate_focal: bool
    settings: SearchSettings

    def near(self, points: Slice, expected: Rigid) -> Located | None:
        matches = match_guided(self.features, points, expected, _GUIDED_RADIUS * self.threshold)
        fit = refine_pose(matches, expected, self.threshold)
        needed = max(2 * self.settings.min_inliers, _MIN_GUIDED_SHARE * len(matches))
        return self._judge(matches, fit) if fit and fit.inlier_count >= needed else None

    def anywhere(self, points: Slice) -> Located:
        matches, most, needed = Matches.none(), 0, self.settings.min_inliers
        for matches in self._match_sets(points):
            focal = (
                estimate_focal(matches, self.threshold, needed, self.settings.seed)
                if self.estimate_focal
                else None
            )
            factor = focal.factor if focal else 1.0
            fit, agreeing = self._pose(zoomed(matches, factor))
            if fit and agreeing >= needed:
                return self._polished(points, zoomed(matches, factor), fit, factor)
            most = max(most, agreeing)
        reason = (
            "the image does not match the map: "
            f"{most} of its {len(matches)} matches agree on a pose, and {needed} are needed"
        )
        return Located(reason=reason, matches=matches)

    def explained_share(self, points: Slice, located: Located) -> float:
        """Of the regions in which both image and map have plenty of features, those that match.

        A copy of one house front matches well, but what stands round it does not.
        """
        assert located.fix is not None
        expected = visible_rows(self.features, points, located.fix.world_from_camera, 0.0)[1]
        squares = [
            np.floor(rays / _REGION).astype(int) @ (1, 1000)
            for rays in (self.features.rays, expected, located.matches.rays)
        ]
        regions, seen = np.unique(squares[0], return_counts=True)
        mapped, matched = ((square[:, None] == regions).sum(axis=0) for square in squares[1:])
        telling = (seen >= _REGION_FEATURES) & (mapped >= _REGION_FEATURES)
        return (
            float(
                np.average(matched[telling] >= 0.2 * np.minimum(seen, mapped)[telling], weights=seen[telling])
            )
            if telling.any()
            else 0.0
        )

    def _match_sets(self, points: Slice) -> Iterator[Matches]:
        if not points.compressed:
            if self.settings.guided and len(self.features) > 2 * _SAMPLE:  # Guided matching finds the rest.
                yield match_nearest(self.features[:: len(self.features) // _SAMPLE], points)
            yield match_nearest(self.features, points)
            return
        search = CandidateSearch(self.features, points, points.compressed, self.pose_prior, self.settings)
        yield search.filtered(pairs := search.neighbours())
        if self.settings.second_stage:
            yield search.rematched(pairs)
        if (
            self.pose_prior.vertical or self.pose_prior.position is not None
        ):  # They may have ruled out the truth.
            unaided = replace(search, pose_prior=replace(self.pose_prior, vertical=None, position=None))
            yield unaided.filtered(unaided.neighbours())

    def _pose(self, matches: Matches) -> tuple[PoseFit | None, int]:
        """The pose, and how many distinct features and points agree. P3P follows if gravity misleads."""
        fit, agreeing = None, 0
        for vertical in (
            [self.pose_prior.vertical, None]
            if self.pose_prior.vertical and self.settings.two_point
            else [None]
        ):
            if fit := estimate_pose(matches, self.threshold, self.settings.seed, vertical):
                inliers = matches[fit.inliers]
                agreeing = min(len(np.unique(inliers.ids)), len(np.unique(inliers.rays[:, 0])))
            if agreeing >= self.settings.min_inliers:
                break
        return fit, agreeing

    def _polished(self, points: Slice, matches: Matches, fit: PoseFit, factor: float) -> Located:
        if self.settings.guided:
            more = match_guided(
                replace(self.features, rays=self.features.rays / factor), points, fit.pose, self.threshold
            )
            if len(more) >= self.settings.min_inliers and (
                better := refine_pose(more, fit.pose, self.threshold)
            ):
                return self._judge(more, better, factor)
        return self._judge(matches, fit, factor)

    def _judge(self, matches: Matches, fit: PoseFit, factor: float = 1.0) -> Located:
        """`matches` are under a focal length of `factor` times the query's."""
        inliers = zoomed(matches[fit.inliers], 1 / factor)
        if not fit.orientation_sigma_deg < _MAX_SIGMA_DEG:
            return Located(reason="too little of the image is in the map for a sure pose", matches=inliers)
        focal = refine_focal(inliers, fit.pose, factor, self.threshold) if self.estimate_focal else None
        fix = Fix(fit.pose, fit.inlier_count, fit.position_sigma, fit.orientation_sigma_deg)
        return Located(fix=fix, matches=inliers, focal=focal, focal_factor=factor if focal else None)
