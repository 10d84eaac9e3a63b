"""Folders of images: plain ones, and the layouts of TUM, EuRoC and KITTI."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import facing
from slam_core.runtime.progress import SILENT, Progress
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.images.discovery import find_photos, image_files
from slam_io.recordings.images.photos import Photo, PhotoPath
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError, working_camera
from slam_io.text.names import printable_name, read_listing, some
from slam_io.text.tables import read_table
from slam_io.text.times import in_seconds, without_ties

_STAMP = re.compile(r"\d{10,19}|\d+\.\d+")
_MIN_WHOLE_STAMP = 1e8  # Smaller whole numbers are frame numbers, padded with zeros.


def open_folder(folder: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    """A data set's first camera, or else all photos in the folder and below it."""
    if listed := _tum(folder, progress) or _euroc(folder, progress) or _kitti(folder, progress):
        _note_other_cameras(folder, listed[0], progress)
        return replace(open_images(folder, *listed, calibration, fps, progress), is_video=True)
    return open_images(
        folder, _first_camera(find_photos(folder, progress), progress), None, calibration, fps, progress
    )


def open_images(
    root: Path,
    paths: Sequence[Path],
    times_s: Floats | None,
    calibration: Calibration | None,
    fps: float,
    progress: Progress,
) -> Recording:
    """These images as frames. Without times, they are timed by their names, or by EXIF, or by `fps`."""
    photos = open_photos(root, paths, progress)
    stamps_s = _stamps_s(paths, progress if times_s is None else SILENT)
    times_s = stamps_s if times_s is None else times_s
    times_s = _exif_times_s(photos, len(paths), fps, progress) if times_s is None else times_s
    times_s = without_ties(times_s, root, progress)
    focals_mm = sorted({round(photo.focal_35mm) for photo in photos.values() if photo.focal_35mm})
    if calibration and len(focals_mm) > 1:
        progress.note(
            f"{calibration.origin} is used for all photos, but by EXIF their focal lengths run from "
            f"{focals_mm[0]} to {focals_mm[-1]} mm: leave it out, or give each lens's photos as one source"
        )
    frames = [frame_of(root, photo, times_s[index], calibration) for index, photo in photos.items()]
    frames.sort(key=lambda frame: frame.time_s)
    is_video = stamps_s is not None and len({(frame.size, Path(frame.name).parent) for frame in frames}) == 1
    duration_s = frames[-1].time_s - frames[0].time_s
    return Recording(
        str(root),
        lambda: iter(frames),
        len(frames),
        calibration is not None,
        is_video=is_video,
        duration_s=duration_s,
    )


def open_photos(root: Path, paths: Sequence[PhotoPath], progress: Progress) -> dict[int, Photo]:
    """The readable photos, by their index in `paths`. The others are counted in a note."""
    photos: dict[int, Photo] = {}
    faults: list[str] = []
    for index, path in enumerate(paths):
        try:
            photos[index] = Photo.open(path)
        except UnreadableFrameError as error:
            faults.append(str(error))
    if not photos:
        remedy = "give a video, a folder of images, or a TUM, EuRoC or KITTI folder"
        raise InputError(f"{root} holds no readable images: {faults[0] if faults else remedy}")
    if faults:
        progress.note(f"skipped {len(faults)} of {len(paths)} frames. The first: {faults[0]}")
    if stacks := [photo.path.name for photo in photos.values() if photo.has_more_pages]:
        progress.note(
            f"read only the first of the pictures in {some(stacks)}: save each in a file of its own"
        )
    return photos


def frame_of(root: Path, photo: Photo, time_s: float, calibration: Calibration | None) -> Frame:
    camera = working_camera(calibration, photo.width, photo.height, photo.quarter_turns, photo.focal_35mm)
    path = Path(str(photo.path))
    name = path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name
    return Frame(
        float(time_s),
        printable_name(name),
        camera,
        (photo.width, photo.height),
        photo.decode,
        photo.gps,
        None if photo.heading_deg is None else facing(photo.heading_deg, 0, 0),
        photo.quarter_turns,
        exif_orientation=photo.orientation,
        focal_from_exif=not calibration and photo.focal_35mm is not None,
    )


def _stamps_s(paths: Sequence[Path], progress: Progress = SILENT) -> Floats | None:
    """The times in the files' names, if all are named by a time stamp."""
    if paths and all(_STAMP.fullmatch(path.stem) for path in paths):
        stamps = np.array([float(path.stem) for path in paths])
        if "." in paths[0].stem or stamps.min() > _MIN_WHOLE_STAMP:
            return in_seconds(stamps, f"the file names in {paths[0].parent}", progress)
    return None


def _exif_times_s(photos: dict[int, Photo], count: int, fps: float, progress: Progress) -> Floats:
    """The times of capture, if most photos have one and not all the same. Otherwise times by `fps`."""
    taken = {index: photo.taken_utc_s for index, photo in photos.items() if photo.taken_utc_s}
    if 2 * len(taken) <= len(photos) or (len(photos) > 1 and len(set(taken.values())) == 1):
        if len(photos) > 1:
            progress.note(
                f"the images have no times of their own, so they are timed at {fps:g} a second (--fps)"
            )
        return np.arange(count) / fps
    if undated := [photo.path.name for index, photo in photos.items() if index not in taken]:
        progress.note(f"no EXIF time in {some(undated)}: each is timed between its neighbours by name")
    return np.asarray(np.interp(np.arange(count), list(taken), list(taken.values())))


def _first_camera(paths: list[Path], progress: Progress) -> list[Path]:
    """Drop the other cameras of a rig: folders whose images are stamped within the first folder's time."""
    if (stamps_s := _stamps_s(paths)) is None:
        return paths
    spans: dict[Path, tuple[float, float]] = {}
    for folder in dict.fromkeys(path.parent for path in paths):
        own_s = stamps_s[[path.parent == folder for path in paths]]
        if any(start_s <= own_s.max() and own_s.min() <= end_s for start_s, end_s in spans.values()):
            progress.note(
                f"left out {folder}, another camera at the same times. To use it, give it as the source"
            )
        else:
            spans[folder] = own_s.min(), own_s.max()
    return [path for path in paths if path.parent in spans]


def _note_other_cameras(folder: Path, used: Sequence[Path], progress: Progress) -> None:
    cameras = (
        path for pattern in ("mav0/cam?/data", "cam?/data", "image_?") for path in folder.glob(pattern)
    )
    if used and (
        others := sorted(str(path.relative_to(folder)) for path in cameras if path != used[0].parent)
    ):
        progress.note(f"using the camera in {used[0].parent}, and not {', '.join(others)}")


def _tum(folder: Path, progress: Progress) -> tuple[list[Path], Floats] | None:
    return (
        read_listing(folder / "rgb.txt", folder, progress=progress)
        if (folder / "rgb.txt").is_file()
        else None
    )


def _euroc(folder: Path, progress: Progress) -> tuple[list[Path], Floats | None] | None:
    for camera in (folder / "mav0" / "cam0", folder / "cam0"):
        if (camera / "data.csv").is_file():
            return read_listing(camera / "data.csv", camera / "data", progress=progress)
        if (camera / "data").is_dir():
            return image_files(camera / "data"), None
    return None


def _kitti(folder: Path, progress: Progress) -> tuple[list[Path], Floats | None] | None:
    images = next((folder / name for name in ("image_0", "image_2") if (folder / name).is_dir()), None)
    if images is None:
        return None
    if not (folder / "times.txt").is_file():
        return (image_files(images), None) if images.name == "image_0" else None
    times_s = read_table(folder / "times.txt").times_s(0, progress)
    files = image_files(images)
    if len(files) == len(times_s):
        return files, times_s
    numbered = {int(path.stem): path for path in files if path.stem.isdecimal()}
    timed = [numbered.get(row, images / f"{row:06d}") for row in range(len(times_s))]
    if untimed := sorted(path.name for path in {*files} - {*timed}):
        progress.note(f"skipped {some(untimed)}, for which {folder / 'times.txt'} has no row")
    return timed, times_s
