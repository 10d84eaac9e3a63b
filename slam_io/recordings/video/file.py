"""Video files as phones, action cameras and drones write them: turned upright, and timed by presentation."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import av

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import SILENT, Progress
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.recording import (
    Frame,
    Recording,
    StartTime,
    UnreadableFrameError,
    in_time_order,
    spread_runs,
    working_camera,
)
from slam_io.recordings.video.layout import Layout, container_crop
from slam_io.recordings.video.metadata import (
    OwnGps,
    own_gps,
    record3d_calibration,
    start_time,
    tagged_place,
    time_lapse_factor,
)

_LOCAL_ONLY = {"protocol_whitelist": "file"}  # A playlist must not make us open the network.
_SPHERICAL_SUFFIXES = (".360", ".insv", ".osv")
_MIN_KEYFRAMES = 10  # With fewer, excerpts are taken by decoding from the start, and not by seeking.
_MAX_DECODED = 600  # The most frames that are decoded for that.
_END_TOLERANCE_S = 1.0  # A video that ends earlier than its header says by more than this is cut short.


def open_video(
    path: Path, calibration: Calibration | None, fps: float, progress: Progress, hidden_frames: bool = False
) -> Recording:
    """Open a video file. With `hidden_frames`, also the pictures that its edit list keeps from a player."""
    if path.suffix.lower() in _SPHERICAL_SUFFIXES:
        raise InputError(f"{path} is a 360° camera's own file: export one flat view of it")
    options = _LOCAL_ONLY | ({"ignore_editlist": "1"} if hidden_frames else {})
    try:
        with _opened(path, options) as (container, stream):
            duration_s = _duration_s(container, stream)
            rate = float(stream.average_rate or fps)
            length = stream.frames or round(duration_s * rate)
            lapse = time_lapse_factor(container.metadata, rate)
            duration_s *= lapse
            first = next(container.decode(stream))
            if sum(map(_is_moving, container.streams.video)) > 1:
                progress.note(
                    f"{path.name} has several video streams, and number {stream.index} is used "
                    f"({first.width}x{first.height}). To use another: ffmpeg -i FILE -map 0:N -c copy OUT"
                )
            layout = Layout.of(first, stream, str(path), container_crop(container))
            start = start_time(container.metadata, stream.metadata.get("handler_name", ""), duration_s)
            place = tagged_place(container.metadata)
            gps = own_gps(container, path, progress)
    except (av.FFmpegError, IndexError, StopIteration):
        raise InputError(
            f"{path} is not a video that can be decoded: check that it was copied whole"
        ) from None
    if first.time is None:
        progress.note(f"{path.name} has no times, so its frames are timed at {fps:g} a second (--fps)")
    if lapse != 1:
        progress.note(f"{path.name} is a time-lapse, so its times are stretched by {lapse:.3g}")
    if own := record3d_calibration(path):
        progress.note(
            f"{path.name} is Record3D's: its colour half is used. The app's .r3d export also has poses"
        )
        layout = replace(layout, crop=(first.width // 2, 0, 0, 0))
        calibration = calibration or own
    if gps:
        progress.note(f"{path.name} has a GPS track in {gps.source}, which is used")
    if gps and gps.zero_utc_s:  # A GoPro's creation time is by its own clock, in local time.
        start = StartTime(gps.zero_utc_s + (first.time or 0), "the video's own GPS clock")
    if calibration and any(layout.crop) and calibration.size == layout.decoded:
        calibration = calibration.cropped(layout.crop[0], layout.crop[2], layout.stored)
    if calibration and layout.square != layout.stored:
        calibration = calibration.stretched(layout.stored, layout.square)
    camera = working_camera(calibration, *layout.size, layout.quarter_turns)
    video = _Video(path, options, layout, camera, fps if first.time is None else rate, gps, lapse)
    return Recording(
        str(path),
        partial(video.frames, progress),
        length,
        calibration is not None,
        start,
        gps.track.heights if gps else "sea level",
        is_video=True,
        duration_s=duration_s or None,
        seek=partial(video.excerpts, length),
        place=place,
    )


@contextlib.contextmanager
def _opened(path: Path, options: dict[str, str]) -> Iterator[tuple[Any, Any]]:
    """The container and its main video stream: the largest that is neither a cover picture nor depth."""
    with av.open(str(path.resolve()), options=options, metadata_errors="replace") as container:
        if not (streams := [stream for stream in container.streams.video if stream.codec_context]):
            raise IndexError("no video stream")
        stream = max(streams, key=lambda s: (_is_moving(s), not _is_depth(s), s.width * s.height))
        yield container, stream


def _duration_s(container: Any, stream: Any) -> float:
    """The length that the file's header states, or 0."""
    return float(stream.duration * stream.time_base if stream.duration else (container.duration or 0) / 1e6)


def _is_moving(stream: Any) -> bool:
    return stream.frames != 1 and not stream.disposition & av.stream.Disposition.attached_pic


def _is_depth(stream: Any) -> bool:
    return bool(stream.format and stream.format.name.startswith("gray16"))


@dataclass(frozen=True)
class _Video:
    path: Path
    options: dict[str, str]
    layout: Layout
    camera: Camera
    fps: float
    gps: OwnGps | None
    lapse: float
    """The true seconds in each second of playback."""

    def frames(self, progress: Progress) -> Iterator[Frame]:
        with _opened(self.path, self.options) as (container, stream):
            stream.thread_type = "AUTO"
            yield from self._decoded(container, stream, progress)

    def excerpts(self, length: int, count: int) -> Iterator[Iterator[Frame]]:
        """Runs that start at key frames, so that little is decoded."""
        with _opened(self.path, self.options) as (container, stream):
            keys = [entry.timestamp for entry in stream.index_entries if entry.is_keyframe]
            if len(keys) < _MIN_KEYFRAMES:
                yield from spread_runs(self.frames(SILENT), min(length or _MAX_DECODED, _MAX_DECODED), count)
                return
            for place in sorted({len(keys) * run // count for run in range(count)}):
                with contextlib.suppress(av.FFmpegError):
                    # The index holds decoding times. Halfway to the next is safely after this one is shown.
                    container.seek((keys[place] + keys[min(place + 1, len(keys) - 1)]) // 2, stream=stream)
                    yield self._decoded(container, stream, SILENT)

    def _decoded(self, container: Any, stream: Any, progress: Progress) -> Iterator[Frame]:
        pictures = enumerate(_pictures(container, stream, self.path, progress))
        # AVI stores no presentation times, so with B-frames FFmpeg reports them in the order of decoding.
        by_rate = container.format.name == "avi" and stream.codec_context.has_b_frames
        stamped = (
            (n / self.fps if by_rate or picture.time is None else picture.time, picture)
            for n, picture in pictures
        )
        ordered = in_time_order(stamped, 1 / self.fps, self.path.name, progress)
        for index, (time_s, picture) in enumerate(ordered):
            yield Frame(
                self.lapse * time_s,
                f"frame{index:06d}",
                self.camera,
                self.layout.size,
                partial(self._upright, picture),
                self.gps.track.at(time_s) if self.gps else None,
                quarter_turns=self.layout.quarter_turns,
            )

    def _upright(self, picture: av.VideoFrame, colour: bool) -> Image:
        width, height = self.layout.decoded
        resized = (picture.width, picture.height) != (width, height)
        reshaped = abs(picture.width * height / (picture.height * width) - 1) > 0.01
        if resized and (reshaped or any(self.layout.crop)):
            raise UnreadableFrameError(f"the picture changes shape to {picture.width}x{picture.height}")
        return self.layout.upright(picture, (self.camera.width, self.camera.height), colour=colour)


def _pictures(container: Any, stream: Any, path: Path, progress: Progress) -> Iterator[av.VideoFrame]:
    """Decode what can be. Notes at the end count the damaged frames, and say if the file is cut short."""
    damaged = 0
    sizes: dict[str, None] = {}
    end_s = 0.0
    with contextlib.suppress(av.FFmpegError):  # A file that is cut short ends here.
        for packet in container.demux(stream):
            if packet.pts is not None:
                ticks = packet.pts + (packet.duration or 0) - (stream.start_time or 0)
                end_s = max(end_s, float(ticks * stream.time_base))
            try:
                pictures = packet.decode()
            except av.FFmpegError:
                damaged += 1
                continue
            sizes |= {f"{picture.width}x{picture.height}": None for picture in pictures}
            yield from pictures
    if 0 < end_s < (stated_s := _duration_s(container, stream)) - _END_TOLERANCE_S:
        progress.note(
            f"{path.name} ends after {end_s:.1f} s of {stated_s:.1f} s: check that it was copied whole"
        )
    if damaged:
        progress.note(f"skipped {damaged} damaged frames of {path.name}")
    if len(sizes) > 1:
        progress.note(
            f"{path.name} changes size ({', '.join(sizes)}). "
            "Pictures of another shape than the first are skipped"
        )
