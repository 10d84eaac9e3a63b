"""The three calibration files of a day of KITTI's raw data. Each line is `name: numbers`."""

import re
from pathlib import Path

import numpy as np

from slam_core.geometry.transforms import Rigid
from slam_core.storage.reading import read_text
from slam_io.calibration.files import MAX_CALIBRATION_BYTES, pinhole_of
from slam_io.calibration.intrinsics import Calibration
from slam_io.calibration.rigs import rigid_of_parts
from slam_io.text.documents import numbers, refusing_bad_values


def read_kitti_raw_camera(day: Path, number: str, rectified: bool) -> tuple[Calibration, Rigid | None]:
    """The intrinsics of camera "00" to "03", and IMU-from-camera if the two files for that are there."""
    path = day / "calib_cam_to_cam.txt"
    mountings = [day / "calib_velo_to_cam.txt", day / "calib_imu_to_velo.txt"]
    with refusing_bad_values(day, "has no usable KITTI calibration", "copy its calib files again"):
        if rectified:  # P = K [I | t], after camera 00's rectification.
            projection = np.reshape(_values(path, f"P_rect_{number}", 12), (3, 4))
            pinhole = pinhole_of(projection[:, :3])
            offset = np.linalg.solve(projection[:, :3], projection[:, 3])
            camera_from_first = rigid_of_parts(_values(path, "R_rect_00", 9), offset.tolist())
        else:
            pinhole = pinhole_of(_values(path, f"K_{number}", 9))
            camera_from_first = _rigid(path, f"_{number}")
        width, height = map(int, _values(path, f"S_rect_{number}" if rectified else f"S_{number}", 2))
        distortion = () if rectified else tuple(_values(path, f"D_{number}", 5))
        calibration = Calibration(str(path), (width, height), pinhole, distortion)
        if not all(file.is_file() for file in mountings):
            return calibration, None
        first_from_lidar, lidar_from_imu = map(_rigid, mountings)
    return calibration, (camera_from_first @ first_from_lidar @ lidar_from_imu).inverse()


def _values(path: Path, name: str, count: int) -> list[float]:
    line = re.search(rf"(?im)^[ \t]*{name}:(.*)$", read_text(path, MAX_CALIBRATION_BYTES))
    if line is None or len(values := numbers(line[1])) != count:
        raise ValueError(f"{path.name} needs a line {name} with {count} numbers")
    return values


def _rigid(path: Path, suffix: str = "") -> Rigid:
    return rigid_of_parts(_values(path, f"R{suffix}", 9), _values(path, f"T{suffix}", 3))
