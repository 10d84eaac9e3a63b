import pyproj
import pytest

from slam_core.earth.geodesy import Geodetic
from slam_lab.scenes.filming import standing


def test_a_step_in_the_local_frame_follows_the_geodesic():
    origin = Geodetic(55.7, 13.2, 40.0)
    pose = origin.geo_pose(standing([300, 400, 0], 70, 10, 5))
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(
        13.2, 55.7, pose.position.longitude_deg, pose.position.latitude_deg
    )
    assert metres == pytest.approx(500, abs=0.01) and azimuth == pytest.approx(36.87, abs=0.01)
    assert [pose.heading_deg, pose.pitch_deg, pose.roll_deg] == pytest.approx([70, 10, 5], abs=0.02)
