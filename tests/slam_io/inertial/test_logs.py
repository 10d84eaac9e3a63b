from dataclasses import replace

import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT
from slam_io.inertial.logs import check_log, load_imu
from slam_io.logs.attitude import PHONE_FROM_PORTRAIT
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.flight import Flight
from tests.slam_io.making import (
    ANDROID,
    START,
    Bag,
    Notes,
    dated_clip,
    gradient,
    write_sensor_logger,
)

BIASES = np.array([0.01, -0.02, 0.015, 0.03, -0.02, 0.04])


@pytest.mark.parametrize(
    ("platform", "standardised", "sign"), [("android", "false", 1), ("ios", "false", -1), ("ios", "true", 1)]
)
def test_a_phones_imu_gets_the_videos_clock_and_androids_signs(tmp_path, platform, standardised, sign):
    times_s = START + np.arange(-100, 300) / 100
    sensors = {"Gyroscope": (0, 0.1, 0), "Accelerometer": (0.5 * sign, 0, 0), "Gravity": (0, 9.8 * sign, 0)}
    folder = write_sensor_logger(
        tmp_path / "log", platform, standardised, **{k: (times_s, v) for k, v in sensors.items()}
    )
    samples, rig = load_imu(
        str(tmp_path / "a.mp4"), dated_clip(tmp_path, START + 2, ANDROID, -90), folder, [], Notes(), 0.25
    )
    assert samples.times_s[0] == pytest.approx(-1.25) and np.allclose(samples.forces, (0.5, 9.8, 0))
    assert np.allclose(rig.imu_from_camera.rotation, PHONE_FROM_PORTRAIT)


def test_a_gyroscope_and_an_accelerometer_on_two_topics(tmp_path):
    bag = Bag().image("/image", gradient(), "bgr8", time_s=1.1)
    for n in range(100):
        bag.imu("/camera/gyro/sample", 1 + n / 200, (0.1, 0, 0), (0, 0, 0))
        bag.imu("/camera/accel/sample", 0.999 + n / 63, (0, 0, 0), (0, 9.8, n / 63))
    (tmp_path / "rig.yaml").write_text(f"T_imu_cam: {np.eye(4).tolist()}")
    path = bag.write(tmp_path / "a.bag")
    samples = load_imu(str(path), open_recording(path), None, [tmp_path / "rig.yaml"], Notes())[0]
    assert len(samples) == 100 and np.allclose(samples.rates, (0.1, 0, 0))
    assert np.allclose(samples.forces[:, 2], samples.times_s - 0.999)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log[::20], "rate of 10 Hz"),
        (lambda log: log[np.abs(log.times_s - 1) > 0.4], "gap of 0.8"),
        (lambda log: replace(log, forces=log.forces / 9.81), "in g"),
        (lambda log: replace(log, rates=np.degrees(log.rates)), "in degrees"),
        (lambda log: replace(log, forces=log.forces * 0.01), "include gravity"),
        (lambda log: replace(log, times_s=log.times_s + 100), "same clock"),
    ],
)
def test_a_bad_log_is_named(spoil, message):
    with pytest.raises(InputError, match=message):
        check_log(spoil(Flight().log(3, np.random.default_rng(0), BIASES)), "imu.csv", 0.0, SILENT)
