"""python -m map_builder.scanning.decoder SCAN MAX_SECONDS: the only process that decodes uploaded files.

It confines itself first. It can then read the scan and Python's libraries, write only to its pipe, and open
no socket. So a file that names other files or addresses, or that takes over a codec, reaches nothing.
"""

import math
import resource
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

import slam_core
import slam_io
from map_builder.scanning.messages import Message, Opened, Picture
from slam_core.errors import AnchorSlamError, LimitError
from slam_core.runtime.children import exit_with_parent
from slam_core.runtime.confinement import confine
from slam_core.runtime.progress import Progress
from slam_io.recordings.masking import masked
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError
from slam_io.recordings.scans.format import read_header
from slam_io.recordings.scans.reading import open_scan

_MAX_MEMORY_BYTES = 4 * 2**30  # An 8K video takes about one gigabyte.
_FPS = 30.0  # For a video that has no times.
_MIN_STEP_S = 0.025  # A video of over 40 frames a second is thinned. More would only slow the build.


class _SentNotes(Progress):
    def note(self, message: str) -> None:
        _send(Message(note=message))


def main(scan: Path, max_s: float) -> None:
    with suppress(ValueError, OSError):  # A lower limit may be in force already.
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    confine([scan, *_libraries()])
    exit_with_parent()
    try:
        _decode(scan, max_s, _SentNotes())
    except AnchorSlamError as error:
        _send(Message(error=str(error)))


def _libraries() -> list[Path]:
    """The folders of the modules that may be imported later."""
    folders = [Path(sysconfig.get_path("stdlib")), Path(np.__file__).parents[1]]
    return [*folders, *(Path(package.__path__[0]) for package in (slam_core, slam_io))]


def _decode(scan: Path, max_s: float, progress: Progress) -> None:
    recording = open_scan(scan, None, _FPS, progress, follow=True)
    frames = iter(recording)
    if read_header(scan).video_bytes:
        _check_length(recording.duration_s or 0.0, max_s)
        frames = _thinned(masked(recording, None, progress), max_s)
    opened = Opened(length=recording.length or 0, calibrated=recording.calibrated, heights=recording.heights)
    _send(Message(opened=opened))
    for frame in frames:
        try:
            pixels = np.ascontiguousarray(frame.colour())
        except UnreadableFrameError as error:
            progress.note(f"skipped a frame: {error}")
        else:
            _send(Message(picture=Picture.model_validate(frame, from_attributes=True)), pixels.data)
    _send(Message(ended=True))


def _thinned(video: Recording, max_s: float) -> Iterator[Frame]:
    """The video's frames at a bounded rate. Its length is checked again, since its header may lie."""
    first_s = math.inf
    last_s = -math.inf
    for frame in video:
        first_s = min(first_s, frame.time_s)
        _check_length(frame.time_s - first_s, max_s)
        if frame.time_s - last_s >= _MIN_STEP_S:
            last_s = frame.time_s
            yield frame


def _check_length(length_s: float, max_s: float) -> None:
    if length_s > max_s:
        raise LimitError(f"the video is over the limit of {max_s:g} s: trim it, and add the rest afterwards")


def _send(message: Message, pixels: memoryview | bytes = b"") -> None:
    sys.stdout.buffer.write(message.model_dump_json(exclude_unset=True).encode() + b"\n")
    sys.stdout.buffer.write(pixels)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
