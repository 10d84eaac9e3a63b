"""Feeding a recording's frames as a camera would."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator

from slam_core.arrays import Image
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError


class Playback:
    """In real time it waits for each frame's timestamp, and drops frames that the consumer is late for."""

    def __init__(
        self, recording: Recording, realtime: bool, duration_s: float | None = None, colour: bool = False
    ) -> None:
        self._recording = recording
        self._realtime = realtime and not recording.is_live
        self._stop = recording.stop
        self._duration_s = math.inf if duration_s is None else duration_s
        self._colour = colour
        self.dropped = 0
        self.unusable = 0
        """Frames that could not be decoded, or whose time does not rise."""
        self._started_s = 0.0
        self._first_s = 0.0
        self._last_s = -math.inf

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._started_s

    def __iter__(self) -> Iterator[tuple[Frame, Image]]:
        """Each frame with its decoded image. One is dropped if the next is already due."""
        for frame, following in self._with_next():
            has_started = self._last_s > -math.inf
            if self._stop.is_set() or (has_started and frame.time_s - self._first_s > self._duration_s):
                return
            if has_started and following and self.elapsed_s > following.time_s - self._first_s:
                self.dropped += 1
            elif (image := self._decoded(frame)) is not None:
                if not has_started:
                    self._started_s = time.perf_counter()
                    self._first_s = frame.time_s
                if self._realtime:
                    self._stop.wait(frame.time_s - self._first_s - self.elapsed_s)
                self._last_s = frame.time_s
                yield frame, image

    def _with_next(self) -> Iterator[tuple[Frame, Frame | None]]:
        if not self._realtime:
            return zip(self._recording, itertools.repeat(None))
        frames, later = itertools.tee(self._recording)
        return itertools.zip_longest(frames, itertools.islice(later, 1, None))

    def _decoded(self, frame: Frame) -> Image | None:
        with contextlib.suppress(UnreadableFrameError):
            if frame.time_s > self._last_s:
                return frame.colour() if self._colour else frame.grey()
        self.unusable += 1
        return None
