"""The three calibration files of a day of KITTI's raw data. Each line is `name: numbers`."""

import re
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid
from slam_core.storage.reading import read_text
from slam_io.calibration.files import MAX_CALIBRATION_BYTES, pinhole_of
from slam_io.calibration.intrinsics import Calibration
from slam_io.calibration.rigs import rigid_of
from slam_io.text.documents import BAD_VALUE, numbers


def read_kitti_raw_camera(day: Path, number: str, rectified: bool) -> tuple[Calibration, Rigid | None]:
    """The intrinsics of camera "00" to "03", and IMU-from-camera if the two files for that are there."""
    path = day / "calib_cam_to_cam.txt"
    mountings = [day / "calib_velo_to_cam.txt", day / "calib_imu_to_velo.txt"]
    try:
        if rectified:
            projection = _values(path, f"P_rect_{number}", 12).reshape(3, 4)
            matrix = projection[:, :3]
            offset = np.linalg.solve(
                matrix, projection[:, 3]
            )  # P = K [I | t], after camera 00's rectification.
            camera_from_first = _rigid(_values(path, "R_rect_00", 9), offset)
        else:
            matrix = _values(path, f"K_{number}", 9)
            camera_from_first = _rigid(_values(path, f"R_{number}", 9), _values(path, f"T_{number}", 3))
        width, height = map(int, _values(path, f"S_rect_{number}" if rectified else f"S_{number}", 2))
        distortion = () if rectified else tuple(_values(path, f"D_{number}", 5).tolist())
        calibration = Calibration(str(path), (width, height), pinhole_of(matrix.ravel().tolist()), distortion)
        if not all(file.is_file() for file in mountings):
            return calibration, None
        first_from_lidar, lidar_from_imu = (_rigid(_values(f, "R", 9), _values(f, "T", 3)) for f in mountings)
    except BAD_VALUE as error:
        raise InputError(
            f"{day} has no usable KITTI calibration ({error}): copy its calib files again"
        ) from None
    return calibration, (camera_from_first @ first_from_lidar @ lidar_from_imu).inverse()


def _values(path: Path, name: str, count: int) -> Floats:
    line = re.search(rf"(?im)^[ \t]*{name}:(.*)$", read_text(path, MAX_CALIBRATION_BYTES))
    if line is None or len(values := numbers(line[1])) != count:
        raise ValueError(f"{path.name} needs a line {name} with {count} numbers")
    return np.array(values)


def _rigid(rotation: Floats, translation: Floats) -> Rigid:
    return rigid_of(np.column_stack([rotation.reshape(3, 3), translation]).ravel().tolist())
