"""A webcam or a network stream as a recording: always its newest picture, reconnecting when it drops."""

from __future__ import annotations

import itertools
import math
import re
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.recording import Frame, Incidents, Recording, working_camera
from slam_io.recordings.video.connection import LiveSettings, Picture, Source, SourceError
from slam_io.recordings.video.streams import Stream
from slam_io.recordings.video.webcams import Webcam

_DEVICE = re.compile(r"[0-9]{1,3}|/dev/(video\d+|v4l/.+)")
_ADDRESS = re.compile(r"\s*(\w{2,}:/.*|[^/@:]+:.*@.+)", re.DOTALL)
"""Mistyped URLs match too, so that they are refused without their passwords being printed as file names."""

_RETRY_S = 0.3  # The pause between attempts to reconnect.
_POLL_S = 0.1  # How often a wait for a picture looks at the stop event.
_REPORTED_GAP_S = 1.0  # A run that ends this long after its last picture says so.
_REPEAT_NOTE_S = 10.0  # A source that keeps dropping repeats its note no more often than this.
_MAX_ASPECT_CHANGE = 0.01  # Allows for sizes that are rounded to whole blocks, such as 1080 to 1088.


class SourceLostError(InputError):
    """A live source that had worked is gone for good. The frames so far are valid."""


def is_live(source: str) -> bool:
    return bool(_DEVICE.fullmatch(source) or _ADDRESS.fullmatch(source))


def open_live(
    address: str, calibration: Calibration | None, settings: LiveSettings, progress: Progress
) -> Recording:
    """Connect and wait for the first picture. Iterating raises `SourceLostError` if the source is lost."""
    size = calibration.size if calibration else None
    source: Source = (
        Webcam(address, size) if _DEVICE.fullmatch(address) else Stream(address.strip(), settings)
    )
    receiver = _Receiver(source, settings, progress)
    try:
        camera = working_camera(calibration, *receiver.first_size())
    except BaseException:
        receiver.stop.set()
        raise
    frames = _Frames(receiver, camera, settings)
    weakref.finalize(frames, receiver.stop.set)  # Frees the camera once nothing can read it any more.
    return Recording(
        source.name,
        frames,
        None,
        calibration is not None,
        stop=receiver.stop,
        is_video=True,
        incidents=receiver.incidents,
    )


def ending_when_lost(recording: Recording) -> Recording:
    """The recording, whose frames now simply end if the source is lost, so that results can be written.

    The caller reports the loss afterwards, with `recording.incidents.raise_failure()`.
    """

    def frames() -> Iterator[Frame]:
        try:
            yield from recording
        except SourceLostError as error:
            recording.incidents.fail(error)

    return replace(recording, frames=frames)


class _Frames:
    """Calling this gives the frames from now on. Those that arrive while the caller is busy are skipped."""

    def __init__(self, receiver: _Receiver, camera: Camera, settings: LiveSettings) -> None:
        self._receiver = receiver
        self._camera = camera
        self._settings = settings

    def __call__(self) -> Iterator[Frame]:
        time_s = 0.0
        end_s = math.inf
        for number in itertools.count():
            if (newest := self._receiver.newer_than(time_s, end_s)) is None:
                return
            time_s, picture = newest
            if number == 0 and self._settings.duration_s is not None:
                end_s = time_s + self._settings.duration_s
            yield Frame(time_s, f"frame{number:06d}", self._camera, picture.size, _decoder(picture))


def _decoder(picture: Picture) -> Callable[[bool], Image]:
    decode_once = cache(picture.decode)
    return lambda colour: decode_once()


class _Receiver:
    """A thread that keeps a source's newest usable picture, or else the reason why there is none.

    Every wait is bounded on the caller's side, so it ends even if the thread is stuck in a driver.
    """

    def __init__(self, source: Source, settings: LiveSettings, progress: Progress) -> None:
        self.stop = threading.Event()
        self.incidents = Incidents()
        self._source = source
        self._settings = settings
        self._progress = progress
        self._unix_lead_s = time.time() - time.monotonic()
        self._noted_at_s: dict[str, float] = {}
        self._changed = threading.Condition()
        self._newest: tuple[float, Picture] | None = None
        self._trouble: str | None = None
        self._gave_up = False
        threading.Thread(target=self._run, daemon=True).start()

    def first_size(self) -> tuple[int, int]:
        """The size of the first picture. A source that fails before it is not retried."""
        # Long enough for an attempt to time out and for its cause to be found.
        timeout_s = self._settings.connect_timeout_s + 2 * self._settings.stall_timeout_s
        with self._changed:
            self._changed.wait_for(lambda: self._newest or self._gave_up, timeout_s)
            if self._newest is None:
                raise InputError(self._cause)
            return self._newest[1].size

    def newer_than(self, time_s: float, end_s: float) -> tuple[float, Picture] | None:
        """Wait for a picture after this Unix time. Gives its time too, or None when stopped or at `end_s`."""
        lost_at_s = self._now_s() + self._settings.reconnect_s
        with self._changed:
            while not self.stop.is_set():
                if self._newest and self._newest[0] > time_s:
                    return self._newest if self._newest[0] <= end_s else None
                now_s = self._now_s()
                if self._gave_up or now_s > lost_at_s:
                    raise SourceLostError(
                        f"gave up {now_s - time_s:.0f} s after the last picture. {self._cause}"
                    )
                if now_s > end_s:
                    if end_s - time_s > _REPORTED_GAP_S:
                        self._warn(f"the last {end_s - time_s:.1f} s had no picture. {self._cause}")
                    break
                self._changed.wait(_POLL_S)
        return None

    @property
    def _cause(self) -> str:
        return self._trouble or f"{self._source.name} stalled, and sends no picture: restart the camera"

    def _now_s(self) -> float:
        """Unix time that never steps, even if the system's clock is set."""
        return round(self._unix_lead_s + time.monotonic(), 6)

    def _run(self) -> None:
        while not (self.stop.is_set() or self._gave_up):
            before = self._newest
            try:
                self._receive()
            except SourceError as error:
                self._set_trouble(str(error), give_up=self._newest is None)
                if self._newest is not before and not self.stop.is_set():
                    self._warn(f"reconnecting, as {error}")
            except InputError as error:
                self._set_trouble(str(error), give_up=True)
            except Exception as error:  # Only its type is shown, since its text may quote the URL.
                cause = f"{self._source.name} cannot be read ({type(error).__name__}): try another format"
                self._set_trouble(cause, give_up=True)
            self.stop.wait(_RETRY_S)

    def _receive(self) -> None:
        with closing(self._source.pictures()) as pictures:
            for picture in pictures:
                if self.stop.is_set():
                    return
                if self._fits_camera(picture):
                    with self._changed:
                        self._newest = (self._now_s(), picture)
                        self._trouble = None
                        self._changed.notify_all()

    def _fits_camera(self, picture: Picture) -> bool:
        """Whether a picture can be resized to those before it. One of another shape has other intrinsics."""
        if self._newest is None or picture.size == self._newest[1].size:
            return True
        old_width, old_height = self._newest[1].size
        width, height = picture.size
        change = f"{self._source.name} changed size from {old_width}x{old_height} to {width}x{height}"
        if abs(width * old_height / (height * old_width) - 1) <= _MAX_ASPECT_CHANGE:
            self._warn(f"{change}. Its pictures are resized, which assumes the same field of view")
            return True
        self._set_trouble(
            f"{change}, another shape, so its pictures are skipped: set it back, or start again"
        )
        self._warn(self._cause)
        return False

    def _set_trouble(self, cause: str, give_up: bool = False) -> None:
        with self._changed:
            self._trouble = cause
            self._gave_up = give_up
            self._changed.notify_all()

    def _warn(self, message: str) -> None:
        if self._now_s() - self._noted_at_s.get(message, 0.0) > _REPEAT_NOTE_S:
            self._noted_at_s[message] = self._now_s()
            self.incidents.warnings.append(message)
            self._progress.note(message)
