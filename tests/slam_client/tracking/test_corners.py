import numpy as np

from slam_client.tracking.corners import Grid, detect_corners
from tests.support import CAMERA


def test_corners_are_found_and_noisy_edges_are_not():
    half_image = np.full((180, 240), 40.0)
    half_image[60:120, 60:180] = 220
    half_image = (half_image + np.random.default_rng(0).normal(0, 1, half_image.shape)).astype(np.uint8)
    half_image[60, 70:170:10] = 170
    found = detect_corners(half_image, CAMERA, Grid(CAMERA, 400), np.empty((0, 2)), 400)
    assert len(found) == 4 and np.allclose(np.abs(found - (240, 180)), (120, 60), atol=4)
