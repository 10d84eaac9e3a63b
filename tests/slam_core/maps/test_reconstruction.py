import numpy as np

from slam_lab.scenes.filming import standing
from tests.small_maps import seen_from

POINTS = np.array([[0.0, 5, 0], [1, 6, 1], [-1, 4, 0]])


def test_dropping_points_renumbers_their_observations():
    fewer = seen_from([standing((x, 0, 0), 0) for x in (0, 1)], POINTS).with_points(
        np.array([False, True, True])
    )
    assert fewer.observations.points.tolist() == [0, 0, 1, 1] and fewer.reprojection_errors_px().max() < 1e-9
