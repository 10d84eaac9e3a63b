from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.earth.geomagnetism import declination_deg
from slam_core.geometry.transforms import facing
from slam_io.recordings.sensors import SensorLogs
from tests.slam_io.making import (
    START,
    Notes,
    dated_clip,
    write_sensor_logger,
)


@pytest.mark.parametrize(
    ("rotation_deg", "phones_up"), [(-90, (0, 1, 0)), (0, (1, 0, 0)), (180, (-1, 0, 0)), (90, (0, -1, 0))]
)
@pytest.mark.parametrize("platform", ["android", "ios"])
def test_a_phones_attitude_is_that_of_the_upright_frames(tmp_path, rotation_deg, phones_up, platform):
    """However the phone is held, its camera is level and looks 30° east of north."""
    phone_from_camera = np.column_stack([np.cross(phones_up, (0, 0, 1)), np.negative(phones_up), (0, 0, -1)])
    attitude = Rotation.from_matrix(facing(30, 0, 0) @ phone_from_camera.T)
    attitude = Rotation.from_euler("z", -90, degrees=True) * attitude if platform == "ios" else attitude
    folder = write_sensor_logger(
        tmp_path / "log", platform, "false", Orientation=([START, START + 2], attitude.as_quat())
    )
    logs = SensorLogs(compass=folder / "Orientation.csv", declination_deg=0 if platform == "android" else 15)
    first = next(iter(logs.attach(dated_clip(tmp_path, rotation_deg=rotation_deg), Notes())))
    assert np.allclose(first.attitude, facing(30, 0, 0))


def test_declination_comes_from_the_place_and_the_date(tmp_path):
    assert declination_deg(80, 0, datetime(2025, 1, 1, tzinfo=UTC).timestamp()) == pytest.approx(
        1.28, abs=0.02
    )
    (tmp_path / "log").write_text(f"time,lat,lon,magnetic_heading\n{START},47.6,-122.3,10\n")
    first = next(iter(SensorLogs(tmp_path / "log", tmp_path / "log").attach(dated_clip(tmp_path), Notes())))
    assert first.prior.heading_deg == pytest.approx(25, abs=0.5), "Seattle's is 15° east"
