import numpy as np
import pyproj
import pytest

from slam_core.earth.crs import Projection
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_lab.scenes.filming import standing


def test_a_step_in_the_local_frame_follows_the_geodesic():
    origin = Geodetic(55.7, 13.2, 40.0)
    pose = origin.geo_pose(standing([300, 400, 0], 70, 10, 5))
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(
        13.2, 55.7, pose.position.longitude_deg, pose.position.latitude_deg
    )
    assert metres == pytest.approx(500, abs=0.01) and azimuth == pytest.approx(36.87, abs=0.01)
    assert [pose.heading_deg, pose.pitch_deg, pose.roll_deg] == pytest.approx([70, 10, 5], abs=0.02)


def test_grid_north_is_turned_to_true_north():
    poses = Trajectory.of([(0.0, standing([700_000, 5_200_000, 10], 0))])
    origin, local = Projection("EPSG:32633").localized(poses)
    convergence = (
        pyproj.Proj("EPSG:32633").get_factors(origin.longitude_deg, origin.latitude_deg).meridian_convergence
    )
    assert convergence > 1.5
    assert origin.geo_pose(local.pose(0)).heading_deg == pytest.approx(convergence, abs=1e-3)


@pytest.mark.parametrize(
    ("crs", "point", "message"),
    [
        ("EPSG:32633", (5_200_000, 500_000, 0), "swapped"),
        ("EPSG:32633", (13.2, 55.7, 0), "look like degrees"),
        ("EPSG:4326", (13.2, 55.7, 0), "not a projected system"),
        ("UTM", (0, 0, 0), "not a coordinate system"),
    ],
)
def test_confused_coordinates_are_noticed(crs, point, message):
    with pytest.raises(InputError, match=message):
        Projection(crs).to_wgs84(np.array([point], float))
