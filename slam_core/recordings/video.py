"""Video files as phones write them: turned upright, and timed by presentation."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import av
import numpy as np

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.readers.calibration import Calibration
from slam_core.readers.text import parse_iso_time
from slam_core.recordings.recording import Frame, Recording, working_camera
from slam_core.runtime.progress import Progress

_LOCAL_ONLY = {"protocol_whitelist": "file"}  # A playlist must not make us open the network.


def open_video(
    path: Path, calibration: Calibration | None, fps: float, progress: Progress, hidden_frames: bool = False
) -> Recording:
    """With `hidden_frames`, also the pictures that the file's edit list keeps from a player."""
    options = _LOCAL_ONLY | ({"ignore_editlist": "1"} if hidden_frames else {})
    try:
        with av.open(str(path.resolve()), options=options) as container:
            stream = container.streams.video[0]
            length = stream.frames or round(
                (container.duration or 0) / 1e6 * float(stream.average_rate or fps)
            )
            start_utc_s = _start_utc_s(container.metadata)
            size = _upright_size(first := next(container.decode(stream)))
            turns = _quarter_turns(first)
    except (av.FFmpegError, IndexError, StopIteration):
        raise InputError(
            f"{path} is not a video that can be decoded: check that it was copied whole"
        ) from None

    camera = working_camera(calibration, *size, turns)

    def frames() -> Iterator[Frame]:
        for index, picture in enumerate(_pictures(path, options, progress)):
            time_s = index / fps if picture.time is None else picture.time
            yield Frame(
                time_s,
                f"frame{index:06d}",
                camera,
                size,
                partial(_upright, picture, camera),
                quarter_turns=turns,
            )

    return Recording(str(path), frames, length, calibration is not None, start_utc_s, is_video=True)


def _upright_size(picture: av.VideoFrame) -> tuple[int, int]:
    return (picture.height, picture.width) if _quarter_turns(picture) % 2 else (picture.width, picture.height)


def _upright(picture: av.VideoFrame, camera: Camera, colour: bool) -> Image:
    """The picture in 8 bits, at the camera's size, the right way up."""
    turns = _quarter_turns(picture)
    width, height = (camera.height, camera.width) if turns % 2 else (camera.width, camera.height)
    small = picture.reformat(width, height, "bgr24" if colour else "gray", interpolation="AREA")
    return np.ascontiguousarray(np.rot90(small.to_ndarray(), turns))


def _quarter_turns(picture: av.VideoFrame) -> int:
    return round(picture.rotation / 90) % 4


def _pictures(path: Path, options: dict[str, str], progress: Progress) -> Iterator[av.VideoFrame]:
    damaged = 0
    with av.open(str(path.resolve()), options=options) as container:
        stream = container.streams.video[0]
        stream.thread_type = "AUTO"
        with contextlib.suppress(av.FFmpegError):  # A file that is cut short ends here.
            for packet in container.demux(stream):
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    damaged += 1
    if damaged:
        progress.note(f"skipped {damaged} damaged frames of {path.name}")


def _start_utc_s(metadata: dict[str, str]) -> float | None:
    for key in ("com.apple.quicktime.creationdate", "creation_time"):
        with contextlib.suppress(KeyError, ValueError):
            return parse_iso_time(metadata[key])
    return None
