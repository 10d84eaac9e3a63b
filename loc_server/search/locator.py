"""One image against one map: features, matches and, if they suffice, a pose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from loc_server.search.atlas import Atlas
from loc_server.search.focal import FocalEstimate, estimate_focal, refine_focal, zoomed
from loc_server.search.matching import Matches, match_guided, match_nearest
from loc_server.search.plan import Whereabouts, search_plan
from loc_server.search.slice import Slice
from loc_server.settings import SearchSettings
from slam_core.arrays import Image
from slam_core.features.sift import Features, extract
from slam_core.geometry.absolute_pose import PoseFit, estimate_pose, refine_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.places import Describer, Places, read_describer
from slam_core.stopwatch import Stopwatch
from slam_core.wire.jpeg import decompress
from slam_core.wire.messages import Fix, Jpeg, Localization, Prior, Timings

_THRESHOLD_PIXELS = 640 * 480  # In larger images the threshold grows with the resolution.
_GUIDED_RADIUS = 3.0  # Times the inlier threshold: how wrong a session's own pose may be.
_MIN_GUIDED_SHARE = 0.6  # Round a wrong pose, about one guided match in nine fits by chance.
_MAX_SIGMA_DEG = 0.5  # A pose less sure than this rests on one small patch of the image.
_SUGGESTED_VIEWS = 20


@dataclass(frozen=True, eq=False)
class Query:
    image: Jpeg
    prior: Prior = field(default_factory=Prior)
    expected: Rigid | None = None
    """The world-from-camera pose that the session believes in."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Located(Localization):
    matches: Matches = field(default_factory=Matches.none)
    """The inliers of the fix. Without one, every match, for several keyframes to settle together."""
    threshold: float = 0.0
    """The largest ray error of an inlier."""
    focal: FocalEstimate | None = None


class Locates(Protocol):
    """A `Locator` here, or one on another machine."""

    def locate(self, query: Query) -> Located: ...


class Locator:
    """Localizes single images in a stored map. Safe to share between threads."""

    def __init__(self, map_folder: Path, settings: SearchSettings | None = None) -> None:
        self.settings = settings or SearchSettings()
        self.atlas = Atlas(map_folder, self.settings)

    def locate(self, query: Query) -> Located:
        watch = Stopwatch()
        image = query.image
        grey = decompress(image)
        return self.localize(grey, image.camera, query.prior, image.estimate_focal, query.expected, watch)

    def localize(
        self,
        grey: Image,
        camera: Camera,
        prior: Prior | None = None,
        estimate_focal: bool = False,
        expected: Rigid | None = None,
        watch: Stopwatch | None = None,
    ) -> Located:
        watch = watch or Stopwatch()
        features = extract(grey, camera, self.settings.sift)
        extract_ms = watch.lap_ms()
        threshold = self.settings.threshold_px / camera.within(_THRESHOLD_PIXELS).focal_px
        where = Whereabouts.of(prior or Prior(), expected, self.atlas.frame)
        search = _Search(features, where, threshold, estimate_focal, self.settings)
        located = self._find(search, self._suggested_cells(grey, features), expected)
        timings = Timings(extract_ms=extract_ms, match_ms=watch.lap_ms(), cpu_ms=watch.cpu_ms)
        return replace(located, timings=timings, threshold=threshold)

    def _find(self, search: _Search, suggested: Iterator[int], expected: Rigid | None) -> Located:
        if len(search.features) < self.settings.min_inliers:
            return Located(reason=f"the image has too little texture ({len(search.features)} features)")
        attempts = []
        for key in search_plan(self.atlas, search.where, suggested, self.settings.slices):
            points = self.atlas.slice(key)
            guided = expected is not None and self.settings.guided and not attempts
            attempts.append(
                (guided and expected and search.near(points, expected)) or search.anywhere(points)
            )
            if attempts[-1].fix:
                return attempts[-1]
        return max(attempts, key=lambda attempt: len(attempt.matches))

    @cached_property
    def _places(self) -> tuple[Places, Describer]:
        return Places.read(self.atlas.store), read_describer(self.atlas.store)

    def _suggested_cells(self, grey: Image, features: Features) -> Iterator[int]:
        places, describe = self._places
        alike = np.argsort(places.looks @ -describe(grey, features.descriptors))[:_SUGGESTED_VIEWS]
        yield from dict.fromkeys(int(self.atlas.cells_near(places.positions[view], 0)[0]) for view in alike)


@dataclass(frozen=True, eq=False)
class _Search:
    """The attempts to place one image's features among the points of a slice."""

    features: Features
    where: Whereabouts
    threshold: float
    estimate_focal: bool
    settings: SearchSettings

    def near(self, points: Slice, expected: Rigid) -> Located | None:
        matches = match_guided(self.features, points, expected, _GUIDED_RADIUS * self.threshold)
        fit = refine_pose(matches, expected, self.threshold)
        needed = max(2 * self.settings.min_inliers, _MIN_GUIDED_SHARE * len(matches))
        return self._judge(matches, fit) if fit and fit.inlier_count >= needed else None

    def anywhere(self, points: Slice) -> Located:
        matches, settings = match_nearest(self.features, points), self.settings
        focal = None
        if self.estimate_focal:
            focal = estimate_focal(matches, self.threshold, settings.min_inliers, settings.seed)
        factor = focal.factor if focal else 1.0
        fit = estimate_pose(zoomed(matches, factor), self.threshold, settings.seed, self.where.vertical)
        if fit is None or fit.inlier_count < settings.min_inliers:
            reason = (
                f"the image does not match the map: {fit.inlier_count if fit else 0} of its "
                f"{len(matches)} matches agree on a pose, and {settings.min_inliers} are needed"
            )
            return Located(reason=reason, matches=matches)
        if settings.guided:
            features = replace(self.features, rays=self.features.rays / factor)
            more = match_guided(features, points, fit.pose, self.threshold)
            if len(more) > fit.inlier_count and (better := refine_pose(more, fit.pose, self.threshold)):
                return self._judge(more, better, factor)
        return self._judge(zoomed(matches, factor), fit, factor)

    def _judge(self, matches: Matches, fit: PoseFit, factor: float = 1.0) -> Located:
        """`matches` are under a focal length of `factor` times the query's."""
        inliers = zoomed(matches[fit.inliers], 1 / factor)
        if not fit.orientation_sigma_deg < _MAX_SIGMA_DEG:
            return Located(reason="too little of the image is in the map for a sure pose", matches=inliers)
        focal = refine_focal(inliers, fit.pose, factor, self.threshold) if self.estimate_focal else None
        fix = Fix(fit.pose, fit.inlier_count, fit.position_sigma, fit.orientation_sigma_deg)
        return Located(fix=fix, matches=inliers, focal=focal, focal_factor=factor if focal else None)
