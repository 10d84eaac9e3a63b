"""Captures in the transforms.json of nerfstudio and Instant NGP, which phone scanning apps export.

Each frame has a file, a world-from-camera matrix in OpenGL's camera axes, and intrinsics of its own
or of the whole file. Pixel centres are at +0.5.
"""

import contextlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.captures.posed_photos import (
    PosedPhoto,
    finite,
    open_posed_photos,
    opengl_pose,
    read_fields,
    reading_export,
)
from slam_io.recordings.images.photos import IMAGE_SUFFIXES, Photo
from slam_io.recordings.recording import Recording, UnreadableFrameError
from slam_io.text.documents import lower_keys
from slam_io.text.names import find_file, is_file
from slam_io.text.times import in_seconds

_PERSPECTIVE = ("OPENCV", "FULL_OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL")
# Only the converters from COLMAP write these, and COLMAP's scale is arbitrary.
_FROM_STRUCTURE_FROM_MOTION = {"colmap_im_id", "applied_transform", "sharpness"}
_FROM_A_DEVICE = {"depth_file_path", "depth_path", "timestamp"}

Entry = dict[str, Any]


def transforms_file(path: Path) -> Path | None:
    """The transforms.json that a source names: the file itself, or the one in its folder."""
    file = path if path.suffix.lower() == ".json" else path / "transforms.json"
    return file if file.is_file() else None


def open_transforms(
    source: Path, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    """Open a capture. Frames without time stamps are timed by `fps`, in the file's order."""
    path = transforms_file(source) or source
    with reading_export(path, "nerfstudio"):
        content = read_fields(path)
        shared = {key: value for key, value in content.items() if key != "frames"}
        entries = [shared | lower_keys(entry) for entry in content["frames"]]
        stamps = [entry.get("timestamp") for entry in entries]
        is_timed = None not in stamps and (len(entries) == 1 or len(set(stamps)) > 1)
        times_s = in_seconds(finite(stamps), path, progress) if is_timed else np.arange(len(entries)) / fps
        photos = [_posed_photo(path, entry, time_s) for entry, time_s in zip(entries, times_s, strict=True)]
        recording = open_posed_photos(path.parent, photos, calibration, progress, up=None)
    keys = entries[0].keys()
    metric = bool(keys & _FROM_A_DEVICE) or not keys & _FROM_STRUCTURE_FROM_MOTION
    if metric and not keys & _FROM_A_DEVICE:
        progress.note(
            f"{path} names no unit, so its poses are taken to be in metres. --distance sets another scale"
        )
    if "mask_path" in keys:
        progress.note(f"the masks that {path} names are not used. --mask takes one for all frames")
    return replace(recording, is_video=is_timed, poses_metric=metric)


def _posed_photo(path: Path, entry: Entry, time_s: float) -> PosedPhoto:
    image = _image(path.parent, entry["file_path"])
    size = int(entry.get("w") or 0), int(entry.get("h") or 0)
    if not all(size):
        with contextlib.suppress(UnreadableFrameError):  # Such a photo is skipped later, with a note.
            size = Photo.open(image).stored_size
    return PosedPhoto(image, time_s, _calibration(path, entry, *size), opengl_pose(entry["transform_matrix"]))


def _image(folder: Path, name: str) -> Path:
    """A frame's file. Some apps leave out its extension."""
    path = find_file(folder, name)
    guesses = (path.with_name(path.name + suffix) for suffix in sorted(IMAGE_SUFFIXES))
    return path if is_file(path) else next(filter(is_file, guesses), path)


def _calibration(path: Path, entry: Entry, width: int, height: int) -> Calibration:
    model = "OPENCV_FISHEYE" if entry.get("is_fisheye") else entry.get("camera_model", "OPENCV").upper()
    if model not in (*_PERSPECTIVE, "OPENCV_FISHEYE"):
        raise InputError(
            f"{path} has the camera model {model[:40]}, which is not supported: "
            "export perspective or fisheye images"
        )
    fx = float(entry.get("fl_x") or width / 2 / math.tan(entry["camera_angle_x"] / 2))
    cx = float(entry.get("cx", width / 2)) - COLMAP_PIXEL_OFFSET
    cy = float(entry.get("cy", height / 2)) - COLMAP_PIXEL_OFFSET
    named = [entry.get(name, 0) for name in ("k1", "k2", "k3", "k4", "p1", "p2")]
    k1, k2, k3, k4, p1, p2 = map(float, entry.get("distortion_params") or named)
    pinhole = (fx, float(entry.get("fl_y") or fx), cx, cy)
    if model == "OPENCV_FISHEYE":
        return Calibration(str(path), (width, height), pinhole, (k1, k2, k3, k4), "fisheye")
    if k4:
        raise InputError(
            f"{path} has a fourth radial coefficient, k4, which is not supported: undistort the images"
        )
    distortion = (k1, k2, p1, p2, k3)
    return Calibration(str(path), (width, height), pinhole, distortion if any(distortion) else ())
