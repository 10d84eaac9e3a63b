from datetime import UTC, datetime

import cv2
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from slam_io.inertial.logs import load_imu
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered
from tests.slam_io.making import (
    START,
    Notes,
    write_sensor_logger,
    write_video,
)


@pytest.fixture(scope="module")
def walk(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("walk"), order=range(40))


@pytest.mark.parametrize("stamp_s", [START + 3, START + 3.6, None])
def test_the_cameras_turns_set_the_imus_clock(walk, tmp_path, stamp_s):
    """The video starts 3.6 s into the log, whatever its creation time says."""
    times_s, rng = np.arange(800) / 100, np.random.default_rng(0)
    angles = 0.15 * gaussian_filter1d(rng.normal(size=(800, 3)), 8, axis=0)
    first = next(iter(open_recording(walk)))
    warps = first.camera.matrix @ Rotation.from_rotvec(-angles[360:560:4]).as_matrix()
    pictures = [
        cv2.warpPerspective(first.colour(), warp @ np.linalg.inv(first.camera.matrix), first.size)
        for warp in warps
    ]
    tags = {"creation_time": datetime.fromtimestamp(stamp_s, UTC).isoformat()} if stamp_s else {}
    recording = open_recording(write_video(tmp_path / "a.mp4", pictures, 25, tags=tags))
    rates = np.gradient(angles, times_s, axis=0) @ first.phone_from_camera.T + 0.02
    sensors = {"Gyroscope": rates, "Accelerometer": (0, 0, 0), "Gravity": (0, 9.8, 0)}
    log = write_sensor_logger(
        tmp_path / "log",
        "android",
        "false",
        **{name: (START + times_s, rows) for name, rows in sensors.items()},
    )
    samples = load_imu("a.mp4", recording, log, [], said := Notes())[0]
    assert samples.times_s[0] == pytest.approx(-3.6, abs=0.011) and "camera's turns" in said.text
