"""KITTI's raw data (Geiger et al. 2013): DATE/DRIVE/image_0N and oxts, with the calibration in DATE.

A `_sync` drive has rectified pictures and one GPS/INS record for each. An `_extract` drive has the
distorted pictures, and records at 100 Hz.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_io.calibration.intrinsics import Calibration
from slam_io.calibration.kitti import read_kitti_raw_camera
from slam_io.logs.gps import gps_track
from slam_io.recordings.images.discovery import image_files
from slam_io.recordings.layouts.folders import open_images
from slam_io.recordings.recording import Recording
from slam_io.text.tables import read_table

_CAMERA = re.compile(r"image_0[0-3]")
_OXTS_COLUMNS = (0, 1, 2, 3, 4, 5, 23)  # Latitude, longitude, height, roll, pitch, yaw, position accuracy.


def kitti_raw_cameras(path: Path) -> list[Path]:
    """The image_0N folders that a source names: one of them, a drive, a date, or the folder of dates."""
    if _CAMERA.fullmatch(path.resolve().name) and (path / "timestamps.txt").is_file():
        return [path.resolve()]
    patterns = (f"{above}image_0[0-3]/timestamps.txt" for above in ("", "*_drive_*/", "*/*_drive_*/"))
    return sorted(file.parent for pattern in patterns for file in path.glob(pattern))


def open_kitti_raw(path: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    """Open the first camera of a drive, with its GPS, and its poses in east-north-up metres."""
    cameras = kitti_raw_cameras(path)
    folder = cameras[0]
    drive = folder.parent
    if others := [camera.parent for camera in cameras if camera.parent != drive]:
        raise InputError(f"there are several drives, such as {drive} and {others[0]}: give one as the source")
    if cameras[1:]:
        progress.note(f"using {folder}. For {', '.join(c.name for c in cameras[1:])}, give that folder")
    files, times_s = _stamped(folder, image_files(folder / "data") if (folder / "data").is_dir() else [])
    days = (day for day in (drive, drive.resolve().parent) if (day / "calib_cam_to_cam.txt").is_file())
    day = next(days, None)
    rectified = not drive.resolve().name.endswith("_extract")
    own, imu_from_camera = read_kitti_raw_camera(day, folder.name[-2:], rectified) if day else (None, None)
    recording = open_images(drive, files, times_s, calibration or own, fps, progress)
    recording.is_video = True
    if not (drive / "oxts/timestamps.txt").is_file():
        return recording
    records, oxts_times_s = _stamped(drive / "oxts", sorted(drive.glob("oxts/data/*.txt")))
    rows = np.array([read_table(record).numbers(*_OXTS_COLUMNS)[0] for record in records]).reshape(-1, 7)
    fixes = np.column_stack([oxts_times_s, rows[:, :3], rows[:, 6]])
    if (track := gps_track(fixes, "sea level", str(drive / "oxts"))) is None:
        return recording
    recording = recording.with_gps(track)
    if imu_from_camera is None:
        progress.note(
            f"the poses in {drive / 'oxts'} are not used: put the day's three calib files beside the drive"
        )
        return recording
    # In a synchronized drive each record belongs to the picture of its number, a few milliseconds away.
    is_synchronized = [file.stem for file in files] == [record.stem for record in records]
    origin = Geodetic(*track.rows[0, :3].tolist())
    poses = _imu_poses(times_s if is_synchronized else oxts_times_s, rows, origin).of_mounted(imu_from_camera)
    return replace(recording, poses=poses, poses_up=np.array([0.0, 0, 1]), poses_origin=origin)


def _stamped(folder: Path, files: list[Path]) -> tuple[list[Path], Floats]:
    """The numbered files and their times. Line N of timestamps.txt is file N's, or blank if it was lost."""
    table = read_table(folder / "timestamps.txt")
    stamps_s = table.times_s(0)
    numbered = {int(file.stem): file for file in files if file.stem.isdecimal()}
    numbers = (
        range(len(stamps_s)) if max(numbered, default=0) < len(stamps_s) else np.array(table.line_numbers) - 1
    )
    times_s = dict(zip(numbers, stamps_s, strict=True))
    if unstamped := [file for number, file in numbered.items() if number not in times_s]:
        raise InputError(f"{table.path} has no time for {unstamped[0].name}: copy the drive again")
    return list(numbered.values()), np.array([times_s[number] for number in numbered])


def _imu_poses(times_s: Floats, rows: Floats, origin: Geodetic) -> Trajectory:
    """The IMU's poses around the origin. Each record's angles are from the level at its own position."""
    levels = np.array([Geodetic(*row[:3]).earth_from_enu.rotation for row in rows.tolist()])
    level_from_imu = Rotation.from_euler("xyz", rows[:, 3:6]).as_matrix()
    rotations = origin.earth_from_enu.rotation.T @ levels @ level_from_imu
    poses = Trajectory(times_s, rotations, origin.to_enu(rows[:, :3]))
    return poses[np.unique(times_s, return_index=True)[1]]
