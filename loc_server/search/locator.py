"""One image against one map: features, matches and, if they suffice, a pose."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from loc_server.search.atlas import Atlas, SliceKey
from loc_server.search.attempt import Attempt, Located
from loc_server.search.place_filter import PlaceModel
from loc_server.search.plan import PosePrior, prompted_plan, suggested_plan
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Image
from slam_core.features.extractor import ExtractionSettings
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.places import RetrievalIndex
from slam_core.recordings.recording import to_grey
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.jpeg import decompress
from slam_core.wire.messages import CoarsePosition, Fix, Jpeg, Prior, Timings

_THRESHOLD_PIXELS = 640 * 480  # In larger images the threshold grows with the resolution.
_GUIDED_EXTRACTION = ExtractionSettings(
    max_pixels=130_000, max_features=800
)  # Guided matching needs no more.
_DETAILED_EXTRACTION = ExtractionSettings(max_pixels=480_000, max_features=3000)
_SUGGESTED_VIEWS = 20
_MIN_EXPLAINED = 0.7
_CLEAR_LEAD = 1.3
_SAME_PLACE_SIGMAS = 50.0
_HINT_SIGMAS, _SURE_HINT_M = 3.0, 10.0


@dataclass(frozen=True, eq=False)
class Query:
    image: Jpeg
    prior: Prior = field(default_factory=Prior)
    expected: Rigid | None = None
    """The world-from-camera pose that the session believes in."""
    hint: CoarsePosition | None = None
    """Where its earlier images suggest that it is."""
    is_keyframe: bool = False


class Locates(Protocol):
    """A `Locator` here, or one on another machine."""

    def locate(self, query: Query) -> Located: ...


class Locator:
    """Localizes single images in a stored map. Safe to share between threads."""

    def __init__(self, map_folder: str | Path, settings: SearchSettings | None = None) -> None:
        self.settings = settings or SearchSettings()
        self.atlas = Atlas(Path(map_folder), self.settings)

    def localize(
        self, image: Image, camera: Camera, prior: Prior | None = None, *, calibrated: bool = True
    ) -> Located:
        """`image` is 8-bit grey or BGR. If not `calibrated`, the focal length is estimated too."""
        camera.check_fits(image)
        return self._timed(
            to_grey(image), Query(Jpeg(b"", camera, not calibrated), prior or Prior()), Stopwatch()
        )

    def locate(self, query: Query) -> Located:
        watch = Stopwatch()
        return self._timed(decompress(query.image), query, watch)

    @cached_property
    def place_model(self) -> PlaceModel:
        return PlaceModel(RetrievalIndex(self.atlas.store), self.atlas.frame)

    def _timed(self, grey: Image, query: Query, watch: Stopwatch) -> Located:
        camera, settings, extract_ms, match_ms = query.image.camera, self.settings, 0.0, 0.0
        threshold = settings.threshold_px / camera.within(_THRESHOLD_PIXELS).focal_px
        pose_prior = PosePrior.of(query.prior, query.expected, self.atlas.frame)
        for extraction in self._extractions(grey, query):
            features = self.atlas.store.extractor.extract(grey, camera, extraction)
            extract_ms += watch.lap_ms()
            if len(features) < settings.min_inliers:
                located = Located(reason=f"the image has too little texture: {len(features)} features")
            else:
                attempt = Attempt(features, pose_prior, threshold, query.image.estimate_focal, settings)
                located = self._find(grey, attempt, query)
            match_ms += watch.lap_ms()
            if located.fix or not self.atlas.cells:
                break
        timings = Timings(extract_ms=extract_ms, match_ms=match_ms, cpu_ms=watch.cpu_ms)
        return replace(located, threshold=threshold, timings=timings)

    def _extractions(self, grey: Image, query: Query) -> list[ExtractionSettings]:
        """An image that fails gets a closer look. A keyframe does not, as the next is the cheaper try."""
        usual = self.settings.sift
        if query.is_keyframe:
            return [_GUIDED_EXTRACTION if query.expected and self.settings.guided else usual]
        return [usual, _DETAILED_EXTRACTION] if grey.size > usual.max_pixels else [usual]

    def _find(self, grey: Image, attempt: Attempt, query: Query) -> Located:
        """Where the prior says first, and only then wherever the image looks to be."""
        tried = list[SliceKey]()
        failed = Located(reason="the map has no points, and gives only a coarse position")
        for key in prompted_plan(self.atlas, attempt.pose_prior, self.settings.slices):
            points = self.atlas.slice(key)
            near = (
                attempt.near(points, query.expected)
                if query.expected and self.settings.guided and not tried
                else None
            )
            if (located := near or attempt.anywhere(points)).fix:
                self.atlas.fetch_around(located.fix.world_from_camera.translation)
                return located
            tried.append(key)
            failed = located if len(located.matches) >= len(failed.matches) else failed
        if len(self.atlas.cells) == 1:
            return failed
        places = self.place_model.places
        global_descriptor = places.describe(grey, attempt.features.descriptors)
        similar = places.positions[places.retrieve(global_descriptor, _SUGGESTED_VIEWS)]
        found = self._among_suggested(
            attempt,
            [
                key
                for key in suggested_plan(self.atlas, query.hint, similar, self.settings.slices)
                if key not in tried
            ],
            query.hint,
        )
        if found and found.fix:
            return found
        return replace(
            found or failed,
            matches=failed.matches,
            global_descriptor=global_descriptor,
            coarse=self.place_model.nearest_image(global_descriptor),
        )

    def _among_suggested(
        self, attempt: Attempt, keys: list[SliceKey], hint: CoarsePosition | None
    ) -> Located | None:
        """A fix must have no rival. If one may hide in another cell, it must explain the whole image."""
        needed = _MIN_EXPLAINED if len({key[0] for key in keys}) < len(self.atlas.cells) else 0.0
        candidates, failed = list[_Candidate](), None
        attempt = replace(attempt, pose_prior=replace(attempt.pose_prior, position=None))
        for points in map(self.atlas.slice, keys):
            if (located := attempt.anywhere(points)).fix:
                candidates.append(_Candidate(located, located.fix, attempt.explained_share(points, located)))
            else:
                failed = failed or located
        if not candidates:
            return failed
        if hint and hint.sigma_m < _SURE_HINT_M:
            reach_m = _HINT_SIGMAS * max(hint.sigma_m, _SURE_HINT_M / 2)
            candidates = [c for c in candidates if c.distance_to(hint.position) < reach_m] or candidates
        if not (whole := [c for c in candidates if c.explained >= needed]):
            return Located(reason="only part of the image matches the map, which may be a look-alike place")
        best = max(whole, key=lambda candidate: candidate.support)
        if any(candidate.rivals(best) for candidate in candidates):
            return Located(reason="the image is ambiguous: it matches several places equally")
        return best.located


@dataclass(frozen=True, eq=False)
class _Candidate:
    located: Located
    fix: Fix
    explained: float

    @property
    def support(self) -> float:
        return self.fix.inliers * max(self.explained, 0.01)

    def distance_to(self, position: Floats) -> float:
        return float(np.linalg.norm(self.fix.world_from_camera.translation - position))

    def rivals(self, best: _Candidate) -> bool:
        """It is elsewhere, and nearly as well supported."""
        same_place = _SAME_PLACE_SIGMAS * (best.fix.position_sigma + self.fix.position_sigma)
        elsewhere = self.distance_to(best.fix.world_from_camera.translation) > same_place
        return elsewhere and _CLEAR_LEAD * self.support > best.support
