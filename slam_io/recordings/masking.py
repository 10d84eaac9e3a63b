"""Giving a recording's frames their mask: the user's, or one that covers what is fixed in the picture."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Mask
from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_io.masks.fixed_regions import (
    MIN_VIEWS,
    SEARCH_PIXELS,
    Sample,
    distinct_views,
    find_fixed,
    places_of,
)
from slam_io.masks.painting import PictureMask, read_mask
from slam_io.recordings.recorder import saved_mask
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

NO_MASK = Path("none")
"""The value of --mask that turns masking off."""

_SAMPLES = 20  # Frames from all over the recording that are compared.
# The time between two frames that are tested for a turn of the camera.
_PAIR_S = 0.4  # Long enough for a car's sway to show, and short enough for a hand-held view to overlap.
_LIVE_SEARCHES = 8  # A live source is searched this often, with fresh frames each time, before giving up.


def masked(recording: Recording, file: Path | None, progress: Progress) -> Recording:
    """The recording with the mask in `file`, or the one that it was saved with, or else one that is found."""
    if file == NO_MASK:
        return recording
    if file := file or saved_mask(Path(recording.name)):
        return _with_file(recording, file, progress)
    if recording.is_live:
        return recording.mapped(_LiveSearch(progress).with_mask)
    if (recording.length or 0) < MIN_VIEWS or not (found := _search(recording)):
        return recording
    size, hidden = found
    fitted = _fitting(hidden)
    _note_found(hidden, progress)
    return recording.mapped(
        lambda frame: replace(frame, mask=fitted(frame, 0) if frame.size == size else None)
    )


def _fitting(hidden: Mask) -> Callable[[Frame, int], PictureMask]:
    """A function that turns the mask by some quarter turns and resizes it to a frame's working size."""

    @cache
    def resized(width: int, height: int, quarter_turns: int) -> PictureMask:
        turned = np.rot90(hidden, quarter_turns).astype(np.float32)
        return PictureMask(cv2.resize(turned, (width, height), interpolation=cv2.INTER_AREA) > 0)

    return lambda frame, quarter_turns: resized(frame.camera.width, frame.camera.height, quarter_turns)


def _with_file(recording: Recording, file: Path, progress: Progress) -> Recording:
    hidden = read_mask(file)
    fitted = _fitting(hidden)
    height, width = hidden.shape

    def mask_of(frame: Frame) -> PictureMask:
        if frame.camera.has_aspect(width, height):
            return fitted(frame, 0)
        if frame.quarter_turns % 2 and frame.camera.has_aspect(height, width):  # Drawn on the stored picture.
            return fitted(frame, frame.quarter_turns)
        raise InputError(
            f"the mask {file} is {width}x{height}, but {frame.name} is {frame.size[0]}x{frame.size[1]}, "
            "another shape: draw the mask on a frame of this recording"
        )

    if not hidden.any():
        return recording
    for first in itertools.islice(recording, 1):
        mask_of(first)
    progress.note(f"{file} leaves out {hidden.mean():.0%} of the picture, at the {places_of(hidden)}")
    return recording.mapped(lambda frame: replace(frame, mask=mask_of(frame)))


def _note_found(hidden: Mask, progress: Progress) -> None:
    progress.note(
        f"something is fixed in the picture at the {places_of(hidden)}, such as text, a logo, bars or "
        f"a bonnet. That {hidden.mean():.0%} of it is left out. --mask FILE gives your own mask, and "
        "--mask none keeps everything"
    )


def _sample(frame: Frame) -> Sample:
    camera = frame.camera.within(SEARCH_PIXELS)
    return Sample(camera.fit(frame.grey()), camera)


def _search(recording: Recording) -> tuple[tuple[int, int], Mask] | None:
    """The first frame's size and the mask of what is fixed in frames of that size, if anything is."""
    size = None

    def runs(wanted: int) -> Iterator[list[Sample]]:
        nonlocal size
        for excerpt in recording.excerpts(_SAMPLES):
            frames = list(itertools.islice(_apart(excerpt, _PAIR_S * recording.is_video), wanted))
            size = size or (frames[0].size if frames else None)
            if len(frames) == wanted and all(frame.size == size for frame in frames):
                with contextlib.suppress(UnreadableFrameError):
                    yield [_sample(frame) for frame in frames]

    views = distinct_views(run[0] for run in runs(1))
    hidden = find_fixed(
        views, itertools.chain(((run[0], run[1]) for run in runs(2)), itertools.pairwise(views))
    )
    return None if hidden is None or size is None else (size, hidden)


def _apart(frames: Iterator[Frame], step_s: float) -> Iterator[Frame]:
    """The frames that are at least `step_s` after the one yielded before."""
    due_s = -np.inf
    for frame in frames:
        if frame.time_s >= due_s:
            due_s = frame.time_s + step_s
            yield frame


class _LiveSearch:
    """Searches a live source's frames as they pass, on another thread. A mask holds once it is found."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._worker = ThreadPoolExecutor(1)
        self._busy: Future[None] | None = None
        self._views: list[Sample] = []
        self._due_s = -np.inf
        self._searches = 0
        self._mask: PictureMask | None = None

    def with_mask(self, frame: Frame) -> Frame:
        searching = self._mask is None and self._searches < _LIVE_SEARCHES
        if searching and frame.time_s >= self._due_s and (self._busy is None or self._busy.done()):
            if self._busy:
                with contextlib.suppress(UnreadableFrameError):
                    self._busy.result()  # Any other failure of the thread is raised here.
            self._due_s = frame.time_s + _PAIR_S
            self._busy = self._worker.submit(self._add, frame)
        return replace(frame, mask=self._mask)

    def _add(self, frame: Frame) -> None:
        sample = _sample(frame)
        if not any(sample.repeats(view) for view in self._views[-1:]):
            self._views.append(sample)
        if len(self._views) == _SAMPLES:
            views = self._views
            self._views = []
            self._searches += 1
            if (hidden := find_fixed(views, itertools.pairwise(views))) is not None:
                _note_found(hidden, self._progress)
                self._mask = _fitting(hidden)(frame, 0)
