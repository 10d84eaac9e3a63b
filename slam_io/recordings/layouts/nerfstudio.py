"""Captures in the transforms.json of nerfstudio and Instant NGP, which phone scanning apps export.

Each frame has a file, a world-from-camera matrix in OpenGL's camera axes, and intrinsics of its own
or of the whole file. Pixel centres are at +0.5.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory, upright_from_sensor
from slam_core.geometry.transforms import Rigid, nearest_rotation
from slam_core.runtime.progress import Progress
from slam_core.storage.reading import parse_json, read_text
from slam_io.calibration.colmap_cameras import COLMAP_PIXEL_OFFSET
from slam_io.calibration.files import Calibration
from slam_io.recordings.images.photos import IMAGE_SUFFIXES, Photo
from slam_io.recordings.layouts.folders import frame_of, open_photos
from slam_io.recordings.recording import Recording
from slam_io.text.documents import lower_keys
from slam_io.text.names import find_file, is_file
from slam_io.text.tables import guess_time_unit

_OPENGL_FROM_CAMERA = np.diag([1.0, -1.0, -1.0])
_PERSPECTIVE = ("OPENCV", "FULL_OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL")
# Only the converters from COLMAP write these, and COLMAP's scale is arbitrary.
_FROM_STRUCTURE_FROM_MOTION = {"colmap_im_id", "applied_transform", "sharpness"}
_FROM_A_DEVICE = {"depth_file_path", "depth_path", "timestamp"}

Entry = dict[str, Any]


def transforms_file(path: Path) -> Path | None:
    """The transforms.json that a source names: the file itself, or its folder."""
    file = path if path.suffix.lower() == ".json" else path / "transforms.json"
    return file if file.is_file() else None


def open_transforms(path: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    """Open a capture. Frames without time stamps are timed by `fps`, in the file's order."""
    content = lower_keys(parse_json(read_text(path), path))
    try:
        shared = {key: value for key, value in content.items() if key != "frames"}
        return _recording(
            path, [shared | lower_keys(entry) for entry in content["frames"]], calibration, fps, progress
        )
    except KeyError as error:
        raise InputError(f"{path} has no {error}: give a transforms.json as nerfstudio defines it") from None
    except (ValueError, TypeError, AttributeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{path} is not a usable transforms.json ({error}): export it again") from None


def _recording(
    path: Path, entries: list[Entry], calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    photos = open_photos(
        path.parent, [_image(path.parent, entry["file_path"]) for entry in entries], progress
    )
    stamps_s = _stamps_s(entries)
    times_s = np.arange(len(entries)) / fps if stamps_s is None else stamps_s
    frames, poses = [], []
    for row in sorted(photos, key=times_s.__getitem__):
        photo, own = photos[row], _calibration(path, entries[row], photos[row])
        # The tools read the stored pixels and ignore EXIF, unless the sizes show otherwise.
        turns = 0 if _is_of_upright(own, photo) else photo.quarter_turns
        frame = frame_of(path.parent, photo, times_s[row], calibration or (own.of_sensor() if turns else own))
        frames.append(replace(frame, quarter_turns=turns))
        poses.append((frame.time_s, _pose(entries[row]) @ Rigid(upright_from_sensor(turns).T)))
    keys = entries[0].keys()
    metric = bool(keys & _FROM_A_DEVICE) or not keys & _FROM_STRUCTURE_FROM_MOTION
    return Recording(
        str(path.parent),
        lambda: iter(frames),
        len(frames),
        calibrated=True,
        is_video=stamps_s is not None,
        poses=Trajectory.of(poses),
        poses_metric=metric,
    )


def _image(folder: Path, name: str) -> Path:
    """A frame's file. Some apps leave out its extension."""
    path = find_file(folder, name)
    guesses = (path.with_name(path.name + suffix) for suffix in sorted(IMAGE_SUFFIXES))
    return path if is_file(path) else next(filter(is_file, guesses), path)


def _stamps_s(entries: list[Entry]) -> Floats | None:
    stamps = np.array([entry.get("timestamp", math.nan) for entry in entries], float)
    distinct = np.isfinite(stamps).all() and len(np.unique(stamps)) == len(stamps)
    return stamps * guess_time_unit(stamps) if distinct else None


def _pose(entry: Entry) -> Rigid:
    matrix = np.array(entry["transform_matrix"], float).reshape(-1, 4)[:3]
    if not (
        np.isfinite(matrix).all() and np.allclose(nearest_rotation(matrix[:, :3]), matrix[:, :3], atol=0.02)
    ):
        raise ValueError(f"the transform_matrix of {entry['file_path']} is not rigid")
    return Rigid.from_matrix(matrix) @ Rigid(_OPENGL_FROM_CAMERA)


def _calibration(path: Path, entry: Entry, photo: Photo) -> Calibration:
    model = "OPENCV_FISHEYE" if entry.get("is_fisheye") else entry.get("camera_model", "OPENCV").upper()
    if model not in (*_PERSPECTIVE, "OPENCV_FISHEYE"):
        raise InputError(
            f"{path} has the camera model {model[:40]}, which is not supported: "
            "export perspective or fisheye images"
        )
    stored = (photo.height, photo.width) if photo.quarter_turns % 2 else (photo.width, photo.height)
    width, height = int(entry.get("w") or stored[0]), int(entry.get("h") or stored[1])
    fx = float(entry.get("fl_x") or width / 2 / math.tan(entry["camera_angle_x"] / 2))
    centre = (
        float(entry.get(name, side / 2)) - COLMAP_PIXEL_OFFSET
        for name, side in (("cx", width), ("cy", height))
    )
    k1, k2, k3, k4, p1, p2 = map(
        float,
        entry.get("distortion_params")
        or (entry.get(name, 0) for name in ("k1", "k2", "k3", "k4", "p1", "p2")),
    )
    pinhole = (fx, float(entry.get("fl_y") or fx), *centre)
    if model == "OPENCV_FISHEYE":
        return Calibration(str(path), (width, height), pinhole, (k1, k2, k3, k4), "fisheye")
    if k4:
        raise InputError(
            f"{path} has a fourth radial coefficient, k4, which is not supported: undistort the images"
        )
    distortion = (k1, k2, p1, p2, k3)
    return Calibration(str(path), (width, height), pinhole, distortion if any(distortion) else ())


def _is_of_upright(calibration: Calibration, photo: Photo) -> bool:
    width, height = calibration.size or (0, 0)
    return (
        photo.quarter_turns % 2 == 1 and width != height and (width > height) == (photo.width > photo.height)
    )
