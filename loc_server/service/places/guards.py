"""Refusing an upload that is past a limit, or that is not what it claims to be. Nothing is decoded here."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from loc_server.service.places.limits import ScanLimits
from slam_core.errors import InputError, LimitError
from slam_core.geometry.camera import Camera
from slam_core.wire import jpeg
from slam_core.wire.messages import Jpeg
from slam_io.recordings.scans.format import Batch
from slam_io.recordings.scans.writing import ScanWriter

# How the containers that phones and cameras write begin. FFmpeg would also take playlists, which name files.
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_MATROSKA = b"\x1a\x45\xdf\xa3"
_MIN_QUATERNION_NORM = 0.5


def check_scan_size(size: int, limits: ScanLimits) -> None:
    if size > limits.scan_bytes:
        raise LimitError(
            f"a scan may have {_in_words(limits.scan_bytes)}, and this one would have more: "
            "end it or trim it there, and add the rest afterwards"
        )


def check_disk(folder: Path, used: int, more: int, limits: ScanLimits) -> None:
    """Refuse `more` bytes that the folder, which holds `used`, has no room for."""
    if used + more > limits.disk_bytes:
        raise LimitError(
            f"the server's places may take {_in_words(limits.disk_bytes)}, and have no room for this: "
            "delete a place, or raise --max-disk"
        )
    if shutil.disk_usage(folder).free < limits.free_bytes + more:
        raise LimitError("the server's disk is nearly full: delete a place, or free some space on it")


def check_batch(batch: Batch, jpegs: Sequence[bytes], writer: ScanWriter, limits: ScanLimits) -> None:
    too_many = len(writer.times_s) + len(jpegs) > limits.frames_per_s * limits.scan_s
    if too_many or writer.filmed_s([frame.time_s for frame in batch.frames]) > limits.scan_s:
        raise LimitError(
            f"a scan may last {limits.scan_s:g} s, at {limits.frames_per_s:g} frames a second: "
            "end it here, and add the rest afterwards"
        )
    for frame, data in zip(batch.frames, jpegs, strict=True):
        width, height = frame.width, frame.height
        if width * height > limits.frame_pixels:
            raise LimitError(
                f"{width}x{height} is over the limit of {limits.frame_pixels:,} pixels: shrink it"
            )
        if jpeg.jpeg_size(data) != (width, height):
            raise InputError(f"a JPEG is not {width}x{height}, as its frame says: give its own size")
        jpeg.check(Jpeg(data, frame.camera() or Camera.centred(width, height, max(width, height))))
        if frame.pose and sum(value**2 for value in frame.pose[3:]) < _MIN_QUATERNION_NORM**2:
            raise InputError("a pose has no rotation: give x, y, z and a unit quaternion, with w last")


def check_video_start(content: bytes) -> None:
    is_avi = content.startswith(b"RIFF") and content[8:12] == b"AVI "
    if not (content[4:8] in _MP4_BOXES or content.startswith(_MATROSKA) or is_avi):
        raise InputError("the file is not an MP4, MOV, WebM, MKV or AVI video: choose another")


def _in_words(size: int) -> str:
    return f"{size / 1e9:g} GB" if size >= 1e9 else f"{size / 1e6:g} MB"
