"""What a video file says besides its pictures: when it was taken, and the GPS track inside or beside it."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np

from slam_core.earth.geodesy import GpsFix
from slam_core.earth.geomagnetism import is_unix_time
from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_core.storage.reading import read_text
from slam_io.calibration.files import pinhole_of
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.dji import Cue, parse_dji, srt_cues
from slam_io.logs.gpmf import Payload, parse_gpmf
from slam_io.logs.gps import GpsTrack, gps_track
from slam_io.recordings.recording import StartTime
from slam_io.text.documents import numbers, refusing_bad_values
from slam_io.text.names import find_file
from slam_io.text.times import parse_iso_time

# The name of the video track's handler shows Android even where it writes no tag. FFmpeg's is VideoHandler.
_ANDROID_HANDLER = "VideoHandle"
_RECORD3D_INTRINSICS = re.compile(rb'"intrinsicMatrix"\s*:\s*\[([^\]]{0,1000})\]')
_RECORD3D_TAIL_BYTES = 2**20  # The app's JSON is the last thing in the file.
_TIME_LAPSE_FROM = 1.5  # The playback rate over the capture rate.
_SLOWEST_CAPTURE_FPS = 1e-4
_ISO_6709 = re.compile(r"([+-]\d{1,2}\.\d+)([+-]\d{1,3}\.\d+)")


@dataclass(frozen=True)
class OwnGps:
    """A GPS track that the camera recorded with the video."""

    track: GpsTrack
    """On the video's clock."""
    source: str
    zero_utc_s: float | None = None
    """The Unix time at the video's time zero, by the satellites."""


def start_time(metadata: Mapping[str, str], handler: str, duration_s: float) -> StartTime | None:
    """When the first frame was taken, by the container's tags and the name of the video track's handler.

    Android writes `creation_time` when it stops recording, and others when they start.
    """
    is_android = handler == _ANDROID_HANDLER or any(
        key.lower().startswith(("com.android.", "com.samsung.android.")) for key in metadata
    )
    for key in ("com.apple.quicktime.creationdate", "creation_time"):
        with contextlib.suppress(KeyError, ValueError, OverflowError):
            if not is_unix_time(stamp_s := parse_iso_time(metadata[key])):
                continue
            if is_android and key == "creation_time":
                return StartTime(
                    stamp_s - duration_s, "the video's creation time, which Android stamps at its end"
                )
            return StartTime(stamp_s, "the video's creation time")
    return None


def time_lapse_factor(metadata: Mapping[str, str], playback_fps: float) -> float:
    """The true seconds in each second of playback: 1, unless Android's capture rate says a time-lapse.

    A higher capture rate proves nothing, since a phone in dim light delivers fewer frames than it states.
    """
    with contextlib.suppress(KeyError, ValueError):
        capture_fps = float(metadata["com.android.capture.fps"])
        if _SLOWEST_CAPTURE_FPS < capture_fps < playback_fps / _TIME_LAPSE_FROM:
            return playback_fps / capture_fps
    return 1.0


def tagged_place(metadata: Mapping[str, str]) -> GpsFix | None:
    """The one position that a phone tags its video with, in ISO 6709's decimal degrees."""
    tags = (metadata.get(key, "") for key in ("com.apple.quicktime.location.ISO6709", "location"))
    for found in filter(None, map(_ISO_6709.match, tags)):
        with contextlib.suppress(InputError):
            return GpsFix(float(found[1]), float(found[2]))
    return None


def record3d_calibration(path: Path) -> Calibration | None:
    """The intrinsics at the end of Record3D's MP4, whose left half is depth and right half the photo."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _RECORD3D_TAIL_BYTES, 0))
        if not (found := _RECORD3D_INTRINSICS.findall(file.read())):
            return None
    with refusing_bad_values(path, "is Record3D's, with unusable intrinsics", "export it again"):
        by_columns = np.reshape(numbers(found[-1].decode().split(",")), (3, 3))
        return Calibration(str(path), None, pinhole_of(by_columns.T))


def own_gps(container: Any, path: Path, progress: Progress) -> OwnGps | None:
    """GoPro's GPMF track, or DJI's subtitles in the file or in the .SRT beside it."""
    try:
        return _gopro(container, path) or _dji(container, path)
    except InputError as error:
        progress.note(f"the video's own GPS is not used: {error}")
        return None


def _gopro(container: Any, path: Path) -> OwnGps | None:
    for stream in container.streams.data:
        if "gopro met" in stream.metadata.get("handler_name", "").lower() or stream.name == "bin_data":
            rows, heights, zero_utc_s = parse_gpmf(_payloads(container, stream))
            if track := gps_track(rows, heights, str(path)):
                return OwnGps(track, "its GoPro metadata", zero_utc_s)
    return None


def _dji(container: Any, path: Path) -> OwnGps | None:
    beside = find_file(path.parent, f"{path.stem}.srt")
    cues: Iterable[Cue] = srt_cues(read_text(beside)) if beside.is_file() else []
    if track := gps_track(parse_dji(cues), "unknown", str(beside)):
        return OwnGps(track, beside.name)
    for stream in container.streams.subtitles:
        cues = ((start_s, data.decode("latin-1")) for start_s, _, data in _payloads(container, stream))
        if track := gps_track(parse_dji(cues), "unknown", str(path)):
            return OwnGps(track, "its subtitles")
    return None


def _payloads(container: Any, wanted: Any) -> Iterator[Payload]:
    """One stream's packets. The others are discarded, so that a large file is not read through."""
    for stream in container.streams:
        stream.discard = av.stream.Discard.default if stream.index == wanted.index else av.stream.Discard.all
    with contextlib.suppress(av.FFmpegError):
        container.seek(0, stream=wanted, any_frame=True)
    with contextlib.suppress(av.FFmpegError):
        for packet in container.demux(wanted):
            if packet.pts is not None and wanted.time_base:
                tick_s = float(wanted.time_base)
                yield packet.pts * tick_s, (packet.duration or 0) * tick_s, bytes(packet)
