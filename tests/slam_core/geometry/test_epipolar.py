import numpy as np

from slam_core.geometry.epipolar import epipolar_errors
from tests.slam_core.estimation.scenes import scene


def test_true_matches_have_no_epipolar_error():
    (first, second, *_), _, rays = scene(np.random.default_rng(3))
    assert epipolar_errors(second.inverse() @ first, rays[:, 0], rays[:, 1]).max() < 1e-12
    assert np.median(epipolar_errors(second.inverse() @ first, rays[:, 0], rays[::-1, 1])) > 0.01
