import numpy as np

from slam_core.geometry.transforms import facing
from slam_io.logs.attitude import read_attitude
from tests.slam_io.making import (
    START,
    write_sensor_logger,
)


def test_an_iphones_gravity_gives_the_same_compass(tmp_path):
    sensors = {"Gravity": ([START], (0, -9.8, 0)), "Magnetometer": ([START], (-20, -40, 0))}
    assert np.allclose(
        read_attitude(write_sensor_logger(tmp_path, "ios", "false", **sensors)).rotations[0], facing(90, 0, 0)
    )
