import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift

RADTAN = Camera(752, 480, 458.6, 457.3, 367.2, 248.4, (-0.283, 0.074, 0.002, -0.001, 0.003))
FISHEYE = Camera(512, 512, 190.9, 190.9, 254.9, 256.9, (0.003, 0.0007, -0.002, 0.0002), "fisheye")


@pytest.mark.parametrize(
    ("camera", "project"), [(RADTAN, cv2.projectPoints), (FISHEYE, cv2.fisheye.projectPoints)]
)
def test_lenses_agree_with_opencv_and_invert(camera, project):
    rays = np.random.default_rng(0).uniform(-0.7, 0.7, (100, 2))
    expected = project(lift(rays)[None], np.zeros(3), np.zeros(3), camera.matrix, camera.coefficients)[0]
    assert np.allclose(camera.pixels(rays), expected.reshape(-1, 2))
    assert np.allclose(camera.rays(camera.pixels(rays)), rays, atol=1e-7)


def test_a_ray_past_the_fold_of_the_lens_is_not_in_the_image():
    camera = Camera(640, 480, 500, 500, 320, 240, (-0.3,))
    assert not camera.contains(camera.pixels(np.array([[1.7, 0.0]])))[0]


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_turned_camera_matches_the_turned_picture(turns):
    marked = np.zeros((RADTAN.height, RADTAN.width))
    marked[100, 600] = 1
    pixel = np.argwhere(np.rot90(marked, turns))[:, ::-1].astype(float)
    expected = RADTAN.rays(np.array([[600.0, 100]])) @ np.linalg.matrix_power([[0, -1], [1, 0]], turns)
    assert np.allclose(RADTAN.turned(turns).rays(pixel), expected, atol=1e-7)


def test_resizing_keeps_the_corners_of_the_picture():
    corner = np.array([[-0.5, -0.5]])
    assert np.allclose(RADTAN.resized(376, 240).rays(corner), RADTAN.rays(corner), atol=1e-7)


@pytest.mark.parametrize(
    "values", [(0, 500, 320, 240), (np.nan, 500, 320, 240), (500, 500, 900, 240), (1e9, 1e9, 320, 240)]
)
def test_absurd_intrinsics_are_refused(values):
    with pytest.raises(InputError, match="check the calibration"):
        Camera(640, 480, *values)
