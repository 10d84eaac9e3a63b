"""Folders of images: plain ones, and the layouts of TUM, EuRoC and KITTI."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import facing
from slam_core.readers.calibration import Calibration
from slam_core.readers.text import guess_time_unit, read_table
from slam_core.recordings.photos import IMAGE_SUFFIXES, Photo
from slam_core.recordings.recording import Frame, Recording, UnreadableFrameError, working_camera
from slam_core.runtime.progress import Progress

_STAMP = re.compile(r"\d{10,19}|\d+\.\d+")


def open_folder(folder: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    listed = _tum(folder) or _euroc(folder) or _kitti(folder)
    paths, times_s = listed or (image_files(folder), None)
    return open_images(folder, paths, times_s, calibration, fps, progress)


def open_images(
    root: Path,
    paths: Sequence[Path],
    times_s: Floats | None,
    calibration: Calibration | None,
    fps: float,
    progress: Progress,
) -> Recording:
    """Without times, they come from the names, or from EXIF, or from `fps`."""
    photos: dict[int, Photo] = {}
    for index, path in enumerate(paths):
        with contextlib.suppress(UnreadableFrameError):
            photos[index] = Photo.open(path)
    if not photos:
        raise InputError(
            f"{root} holds no readable images: give a video, a folder of images, or a TUM, EuRoC "
            "or KITTI folder"
        )
    if times_s is None:
        times_s = _own_times(paths, photos, fps)
    frames = [_frame(root, photo, times_s[index], calibration) for index, photo in photos.items()]
    frames.sort(key=lambda frame: frame.time_s)
    recording = Recording(str(root), lambda: iter(frames), len(frames), calibration is not None)
    if skipped := [path for index, path in enumerate(paths) if index not in photos]:
        progress.note(
            f"skipped {len(skipped)} of {len(paths)} frames that are missing or unreadable, "
            f"first {skipped[0].name}"
        )
    return recording


def image_files(folder: Path) -> list[Path]:
    """The images in a folder, `frame9` before `frame10`."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in IMAGE_SUFFIXES)
    return sorted(
        (path for path in found if not path.name.startswith(".")), key=lambda path: natural_order(path.name)
    )


def natural_order(name: str) -> list[int | str]:
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _frame(root: Path, photo: Photo, time_s: float, calibration: Calibration | None) -> Frame:
    camera = working_camera(calibration, photo.width, photo.height, photo.quarter_turns, photo.focal_35mm)
    name = photo.path.relative_to(root).as_posix() if photo.path.is_relative_to(root) else photo.path.name
    return Frame(
        float(time_s),
        name,
        camera,
        (photo.width, photo.height),
        photo.decode,
        photo.gps,
        None if photo.heading_deg is None else facing(photo.heading_deg, 0, 0),
    )


def _own_times(paths: Sequence[Path], photos: dict[int, Photo], fps: float) -> Floats:
    if all(_STAMP.fullmatch(path.stem) for path in paths):
        stamps = np.array([float(path.stem) for path in paths])
        if "." in paths[0].stem or stamps.min() > 1e8:  # Not frame numbers padded with zeros.
            return np.asarray(stamps * guess_time_unit(stamps))
    taken = {index: photo.taken_utc_s for index, photo in photos.items() if photo.taken_utc_s}
    if len(set(taken.values())) == len(photos):
        return np.array([taken.get(index, 0.0) for index in range(len(paths))])
    return np.arange(len(paths)) / fps


def _listed(index: Path, images: Path) -> tuple[list[Path], Floats]:
    table = read_table(index)
    if table.width < 2:
        raise table.fault(0, "a time and a file name are needed")
    return [images / name.replace("\\", "/") for name in table.texts(1)], table.times_s(0)


def _tum(folder: Path) -> tuple[list[Path], Floats] | None:
    return _listed(folder / "rgb.txt", folder) if (folder / "rgb.txt").is_file() else None


def _euroc(folder: Path) -> tuple[list[Path], Floats | None] | None:
    for camera in (folder / "mav0" / "cam0", folder / "cam0"):
        if (camera / "data.csv").is_file():
            return _listed(camera / "data.csv", camera / "data")
        if (camera / "data").is_dir():
            return image_files(camera / "data"), None
    return None


def _kitti(folder: Path) -> tuple[list[Path], Floats] | None:
    images = next((folder / name for name in ("image_0", "image_2") if (folder / name).is_dir()), None)
    if images is None or not (folder / "times.txt").is_file():
        return None
    times_s = read_table(folder / "times.txt").times_s(0)
    files = image_files(images)
    if len(files) == len(times_s):
        return files, times_s
    numbered = {int(path.stem): path for path in files if path.stem.isdigit()}
    return [numbered.get(row, images / f"{row:06d}") for row in range(len(times_s))], times_s
