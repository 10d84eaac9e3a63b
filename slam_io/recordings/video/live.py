"""Webcams and network streams. A thread keeps the newest picture, and reconnects when they drop."""

from __future__ import annotations

import contextlib
import itertools
import re
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache, partial

import av
import cv2

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_io.calibration.files import Calibration
from slam_io.recordings.recording import Frame, Recording, working_camera
from slam_io.recordings.video.layout import Layout

_FIRST_PICTURE_S = 15.0
_TIMEOUT_S, _RETRY_S = 4.0, 0.3
_STREAM_OPTIONS = {
    "rtsp_transport": "tcp",
    "analyzeduration": "1",
    "probesize": "32768",
    "flags": "low_delay",
    "protocol_whitelist": "http,https,rtsp,rtsps,rtp,tcp,tls,udp",
}

Picture = Callable[[], Image]


def is_live(source: str) -> bool:
    return (
        re.fullmatch(r"\d{1,3}|/dev/(video\d+|v4l/.+)|(https?|rtsps?)://.+", source, re.IGNORECASE)
        is not None
    )


def open_live(source: str, calibration: Calibration | None, progress: Progress) -> Recording:
    name, stop = _without_secrets(source), threading.Event()
    newest = _Newest(
        lambda: _stream(source) if "://" in source else _webcam(source, calibration), stop, name, progress
    )
    try:
        if not (first := newest.after(0.0, _FIRST_PICTURE_S)):
            raise newest.refusal or InputError(
                f"no picture comes from {name}: check that the camera is on, and its address"
            )
        height, width = first[1]().shape[:2]
        camera = working_camera(calibration, width, height)
    except BaseException:
        stop.set()
        raise

    def frames() -> Iterator[Frame]:
        time_s, numbers = 0.0, itertools.count()
        while not stop.is_set():
            if latest := newest.after(time_s, 0.1):
                time_s, picture = latest
                yield Frame(time_s, f"frame{next(numbers):06d}", camera, (width, height), _decoder(picture))

    return Recording(name, frames, None, calibration is not None, stop=stop, is_video=True)


def _without_secrets(source: str) -> str:
    """An address without its password and query, for reports."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", source)


def _decoder(picture: Picture) -> Callable[[bool], Image]:
    once = cache(picture)
    return lambda colour: once()


class _Newest:
    def __init__(
        self, connect: Callable[[], Iterator[Picture]], stop: threading.Event, name: str, progress: Progress
    ) -> None:
        self._latest: tuple[float, Picture] | None = None
        self.refusal: InputError | None = None
        self._changed, self._refused = threading.Condition(), False
        self._unix_lead_s = time.time() - time.monotonic()
        threading.Thread(target=self._run, args=(connect, stop, name, progress), daemon=True).start()

    def after(self, time_s: float, timeout_s: float) -> tuple[float, Picture] | None:
        """The newest picture and its Unix time, if it is later than `time_s`."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._refused or (self._latest and self._latest[0] > time_s), timeout_s
            )
            return self._latest if self._latest and self._latest[0] > time_s else None

    def _run(
        self, connect: Callable[[], Iterator[Picture]], stop: threading.Event, name: str, progress: Progress
    ) -> None:
        while not (stop.is_set() or self._refused):
            before = self._latest
            try:
                for picture in itertools.takewhile(lambda _: not stop.is_set(), connect()):
                    with self._changed:
                        self._latest = (round(self._unix_lead_s + time.monotonic(), 6), picture)
                        self._changed.notify_all()
            except InputError as error:
                self.refusal = error
            except (av.FFmpegError, IndexError, OSError):
                pass
            with self._changed:
                self._refused = self._latest is None  # What has never worked is not retried.
                self._changed.notify_all()
            if self._latest is not before and not stop.is_set():
                progress.note(f"{name} has dropped: reconnecting")
            stop.wait(_RETRY_S)


def _stream(url: str) -> Iterator[Picture]:
    with av.open(url, options=_STREAM_OPTIONS, timeout=_TIMEOUT_S, metadata_errors="replace") as container:
        for packet in container.demux(container.streams.video[0]):
            with contextlib.suppress(av.InvalidDataError):
                for frame in packet.decode():
                    yield partial(
                        Layout.of(frame, packet.stream, _without_secrets(url)).upright, frame, colour=True
                    )


def _webcam(device: str, calibration: Calibration | None) -> Iterator[Picture]:
    capture = cv2.VideoCapture(int(device)) if device.isdigit() else cv2.VideoCapture(device)
    try:
        if calibration and calibration.size:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, calibration.size[0])
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, calibration.size[1])
        while (grabbed := capture.read())[0]:
            yield grabbed[1].view
    finally:
        capture.release()
