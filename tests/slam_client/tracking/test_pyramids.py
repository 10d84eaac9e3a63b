import cv2
import numpy as np
import pytest

from slam_client.tracking.pyramids import Pyramids, shrink
from slam_core.geometry.camera import Camera


@pytest.mark.parametrize("size", [(1280, 720), (1920, 1080), (3841, 2161)])
def test_shrinking_keeps_pixels_where_the_camera_model_puts_them(size):
    large = Camera.centred(*size, 1000)
    small, image = large.within(480_000), np.zeros(size[::-1], np.uint8)
    image[200:301, 900:1001] = 255
    moments = cv2.moments(shrink(image, small.width, small.height))
    expected = small.pixels(large.rays(np.array([[950.0, 250.0]])))[0]
    assert np.array([moments["m10"], moments["m01"]]) / moments["m00"] == pytest.approx(expected, abs=0.15)


def test_phase_correlation_gives_the_shift_of_the_whole_image():
    texture = cv2.resize(np.random.default_rng(0).integers(0, 255, (45, 60), np.uint8), (480, 360))
    pyramids = Pyramids(480, 360, 2)
    pyramids.fill(0, texture)
    pyramids.fill(1, np.roll(texture, (-24, 80), axis=(0, 1)))
    assert pyramids.shift_px(0, 1) == pytest.approx((80, -24), abs=8), (
        "within a pixel at an eighth of the size"
    )
