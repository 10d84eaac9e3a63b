import numpy as np
import pyproj
import pytest

from slam_core.earth.crs import Projection, to_wgs84
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_lab.scenes.filming import standing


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


@pytest.mark.parametrize(("crs", "point"), [("EPSG:32633", (500_000, 0)), ("EPSG:4326", (15, 0))])
def test_a_missing_height_stays_missing(crs, point):
    found = to_wgs84(crs, np.array([[*point, 7], [*point, np.nan]]))
    np.testing.assert_allclose(found, [[0, 15, 7], [0, 15, np.nan]], atol=1e-9)


@pytest.mark.parametrize(
    ("system", "height_m", "heights"),
    [
        ("EPSG:2263+5703", 30, "sea level"),
        ("EPSG:2263+6360", 9.144, "sea level"),
        ("EPSG:2263", 9.144, "unknown"),
    ],
)
def test_heights_have_the_vertical_systems_unit(system, height_m, heights):
    projection, grid = Projection(system), np.array([[990_000.0, 210_000, 30]])
    assert (
        projection.to_wgs84(grid)[0, 2] == pytest.approx(height_m, abs=1e-3) and projection.heights == heights
    )
    assert np.allclose(projection.from_wgs84(projection.to_wgs84(grid)), grid)
