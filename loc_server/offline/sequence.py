"""Localizing the frames of one recording together: each alone first, and then with what the others found."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from loc_server.offline.corroboration import corroborated
from loc_server.offline.lens_settings import LensSettings
from loc_server.search.estimation.camera import CameraSolver
from loc_server.search.estimation.priors import intrinsics_prior
from loc_server.search.estimation.verification import Hypothesis, Verdict
from loc_server.search.extraction import StrategyMemory
from loc_server.search.locator import Locator
from loc_server.search.query import Located, Query
from loc_server.settings import CameraSettings
from slam_core.estimation.intrinsics import IntrinsicsPrior
from slam_core.geometry.camera import Camera
from slam_core.runtime.threads import core_count
from slam_core.runtime.workers import THREADS
from slam_core.wire.messages import Jpeg
from slam_io.recordings.recording import Frame, UnreadableFrameError

_RUN = 8
"""Frames go to the threads in runs of this many. Each first tries the strategy that localized the last."""
_BLOCK = 64
"""So many frames are held in memory and help each other, or more if that would leave cores idle."""
_NEIGHBOURS = (-1, 1, -2, 2, -3, 3)
"""The frames whose fix may give a rough pose, the nearest first."""


class SequenceLocator:
    def __init__(self, locator: Locator, calibrated: bool) -> None:
        self._locator = locator
        self._calibrated = calibrated
        self._settings = locator.settings.sequence
        self._lenses: dict[Camera, LensSettings] = {}

    def localize(self, frames: Iterator[Frame]) -> Iterator[tuple[Frame, Located]]:
        while block := list(islice(frames, max(_BLOCK, 2 * _RUN * core_count()))):
            runs = (block[start : start + _RUN] for start in range(0, len(block), _RUN))
            found = list(chain.from_iterable(THREADS.map(self._search_run, runs)))
            verdicts = self._corroborated(found)
            tried: dict[int, float] = {}
            for _ in range(self._settings.rounds):
                if not (queries := self._second_queries(block, found, verdicts, tried)):
                    break
                results = THREADS.map(lambda job: self._search(block[job[0]], job[1]), queries.items())
                for row, located in zip(queries, results, strict=True):
                    timings = found[row].timings + located.timings
                    found[row] = replace(
                        _better(found[row], located, self._locator.settings.camera), timings=timings
                    )
                verdicts = self._corroborated(found)
            yield from zip(block, self._answers(block, found, verdicts), strict=True)

    def _corroborated(self, found: Sequence[Located]) -> list[Verdict | None]:
        return corroborated([each.verdict for each in found], self._locator.settings)

    def _search_run(self, frames: Sequence[Frame]) -> list[Located]:
        memory = StrategyMemory()
        found = []
        for frame in frames:
            query = replace(self._query(frame), first=memory.first, coarse_first=memory.coarse_first)
            found.append(located := self._search(frame, query))
            memory.record(located.fix is not None, located.strategy)
        return found

    def _second_queries(
        self,
        block: Sequence[Frame],
        found: Sequence[Located],
        verdicts: Sequence[Verdict | None],
        tried: dict[int, float],
    ) -> dict[int, Query]:
        """Queries for the frames that have too few matches, or a camera of their own, with the others' help.

        Those give the camera's intrinsics, and the nearest of them a rough pose. `tried` holds how many
        frames away that was at each frame's last such search, and is updated.
        """
        fixes = {row: each.fix for row, each in enumerate(verdicts) if each and each.fix}
        lenses = self._pooled(block, verdicts, {})
        queries = {}
        for row, frame in enumerate(block):
            lens = lenses.get(frame.camera)
            own = fixes[row].camera if row in fixes else None
            if lens is None or not (own or _may_improve(found[row])):
                continue
            prior = lens.prior(own.likelihood if own else None)
            if (
                own
                and abs(prior.mode.focal_factor / own.correction.focal_factor - 1)
                < self._settings.other_focal
            ):
                continue
            step = next((step for step in _NEIGHBOURS if row + step in fixes), None)
            near = fixes[row + step].pose if step else None
            gap = abs(step or math.inf)
            if gap < tried.get(row, math.inf) or (row not in tried and (own or not self._calibrated)):
                tried[row] = gap
                queries[row] = replace(
                    self._query(frame),
                    intrinsics=prior,
                    neighbour=near,
                    is_keyframe=not near,
                    coarse_first=False,
                )
        return queries

    def _answers(
        self, block: Sequence[Frame], found: Sequence[Located], revised: Sequence[Verdict | None]
    ) -> Iterator[Located]:
        """Judge each frame with its neighbours, and solve each fix again under the pooled intrinsics."""
        lenses = self._pooled(block, revised, self._lenses)
        for frame, located, verdict in zip(block, found, revised, strict=True):
            if verdict is None:
                yield located
            elif fix := verdict.fix:
                yield self._answer(located, fix, verdict.doubt.confidence, lenses[frame.camera])
            else:
                yield Located(
                    reason=located.reason or verdict.objection, timings=located.timings, coarse=located.coarse
                )

    def _answer(self, located: Located, fix: Hypothesis, confidence: float, lens: LensSettings) -> Located:
        """A frame's fix under the pooled intrinsics. Its own stands where all bear out the calibration."""
        prior = lens.prior(fix.camera.likelihood)
        factors = np.array([prior.mode.focal_factor, fix.camera.correction.focal_factor])
        if located.fix and self._calibrated and np.abs(factors - 1).max() < self._settings.confirmed_focal:
            return replace(located, fix=replace(located.fix, confidence=confidence))
        solver = CameraSolver(prior, located.threshold)
        camera = solver.refine(fix.inliers, fix.camera) or fix.camera
        return replace(Located.at(camera, fix.inliers, confidence, solver), timings=located.timings)

    def _pooled(
        self, block: Sequence[Frame], verdicts: Sequence[Verdict | None], lenses: dict[Camera, LensSettings]
    ) -> dict[Camera, LensSettings]:
        """Add the poses that are at the right place, however loose, to their cameras' settings."""
        least = self._locator.settings.min_confidence
        found = defaultdict(list)
        for frame, verdict in zip(block, verdicts, strict=True):
            if verdict and verdict.best and verdict.doubt.confidence >= least:
                lenses.setdefault(frame.camera, LensSettings(self._own_prior(frame)))
                found[frame.camera].append(verdict.best.camera.likelihood)
        for camera, likelihoods in found.items():
            lenses[camera].add(likelihoods)
        return lenses

    def _own_prior(self, frame: Frame) -> IntrinsicsPrior:
        mapped = self._locator.atlas.cameras
        return intrinsics_prior(frame.camera, self._calibrated, mapped, frame.focal_from_exif)

    def _query(self, frame: Frame) -> Query:
        image = Jpeg(b"", frame.camera, not self._calibrated)
        return Query(image, frame.prior, intrinsics=self._own_prior(frame))

    def _search(self, frame: Frame, query: Query) -> Located:
        try:
            return self._locator.search(frame.grey(), query)
        except UnreadableFrameError as error:
            return Located(reason=f"unreadable: {error}")


def _may_improve(located: Located) -> bool:
    """Whether a frame with no fix lacks matches. More would not help a look-alike, or an unusable image."""
    return located.verdict is not None and not located.verdict.is_look_alike


def _better(first: Located, second: Located, limits: CameraSettings) -> Located:
    """The better of two searches. Searching harder finds more at a look-alike too, so those odds stay."""
    old, new = first.verdict, second.verdict
    if _score(second, limits) <= _score(first, limits):
        return first
    if (
        old
        and old.best
        and new
        and new.best
        and old.best.shows_place_of(new.best.pose)
        and old.doubt.chance < 0
    ):
        doubt = replace(new.doubt, look_alike=max(old.doubt.look_alike, new.doubt.look_alike))
        return replace(second, verdict=replace(new, doubt=doubt))
    return second


def _score(located: Located, limits: CameraSettings) -> float:
    """What chooses between two searches of one frame. An odd camera must earn its place."""
    best = located.verdict and located.verdict.best
    return best.score * limits.per_surprise**best.evidence.surprise if best else 0.0
