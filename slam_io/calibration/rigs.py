"""How a camera and an IMU are mounted, in the files of EuRoC, Kalibr, maplab, VINS and ORB-SLAM3."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.geometry.transforms import Rigid
from slam_core.storage.reading import read_text
from slam_io.calibration.files import MAX_CALIBRATION_BYTES, kalibr_camera, maplab_camera
from slam_io.text.documents import numbers, read_document, refusing_bad_values

# The keys of the mounting in EuRoC, Kalibr, maplab, VINS-Fusion, and ORB-SLAM3's two versions.
_BODY_FROM_SENSOR = ("t_bs", "t_imu_cam", "t_b_c", "body_t_cam0", "imu.t_b_c1", "tbc")
# VINS's acc_n and gyr_n are weights that its users tune, and not densities, so they are not read.
_VALUES = {
    "rate_noise": ("gyroscope_noise_density", "imu.noisegyro"),
    "force_noise": ("accelerometer_noise_density", "imu.noiseacc"),
    "rate_walk": ("gyroscope_random_walk", "imu.gyrowalk"),
    "force_walk": ("accelerometer_random_walk", "imu.accwalk"),
    "camera_delay_s": ("timeshift_cam_imu", "td"),
}


@dataclass(frozen=True, eq=False)
class RigFile:
    body_from_sensor: Rigid | None
    is_of_imu: bool
    """True if that sensor is the IMU. Otherwise it is the camera."""
    values: dict[str, float]
    """Noise and delay, by the names of `ImuRig`'s fields."""


def read_rig_file(path: Path, source: str = "") -> RigFile:
    """Read a mounting and noise. Of Kalibr's cameras, take the one that `source` names, or the first."""
    document = read_document(read_text(path, MAX_CALIBRATION_BYTES), path)
    with refusing_bad_values(path, "is not a usable IMU calibration", "correct that value"):
        camera = document.get(kalibr_camera(document, source), {})
        data = document | camera | document.get("imu0", {}) | maplab_camera(document)
        values = {
            name: numbers(data[key])[0] for name, keys in _VALUES.items() for key in keys if key in data
        }
        for name, value in values.items():
            if not abs(value) < 1e10 or (value < 0 and name != "camera_delay_s"):
                raise ValueError("a noise is negative, or a value not finite")
        return RigFile(_mounting(data), data.get("sensor_type") == "imu", values)


def _mounting(data: dict[str, Any]) -> Rigid | None:
    if "t_cam_imu" in data:
        return rigid_of(numbers(data["t_cam_imu"])).inverse()
    if "extrinsicrotation" in data:
        return rigid_of_parts(numbers(data["extrinsicrotation"]), numbers(data["extrinsictranslation"]))
    return next((rigid_of(numbers(data[key])) for key in _BODY_FROM_SENSOR if key in data), None)


def rigid_of_parts(rotation: list[float], translation: list[float]) -> Rigid:
    """The transform of a row-major rotation matrix and a translation."""
    return rigid_of(np.column_stack([np.reshape(rotation, (3, 3)), translation]).ravel().tolist())


def rigid_of(values: list[float]) -> Rigid:
    """The transform of a row-major 3x4 or 4x4 matrix. Raises ValueError if it is not rigid."""
    matrix = np.reshape(values + [0, 0, 0, 1] * (len(values) == 12), (4, 4))
    if (np.abs(matrix) < 1e6).all() and np.allclose(Rigid.from_matrix(matrix).matrix, matrix, atol=1e-2):
        return Rigid.from_matrix(matrix)
    raise ValueError("a transform is not rigid")
