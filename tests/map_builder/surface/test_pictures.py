import numpy as np
import pytest

from map_builder.surface.pictures import brightness_correlation
from tests.support import CAMERA


def test_only_a_views_own_image_is_as_bright_as_its_points():
    rng = np.random.default_rng(0)
    own, other = rng.integers(256, size=(2, CAMERA.height, CAMERA.width), dtype=np.uint8)
    x, y = rng.integers((CAMERA.width, CAMERA.height), size=(500, 2)).T
    view = CAMERA, np.column_stack([x, y]), np.repeat(own[y, x, None], 3, axis=1)
    assert brightness_correlation(own, *view) == pytest.approx(1)
    assert abs(brightness_correlation(other, *view)) < 0.25
    assert brightness_correlation(own.T, *view) == brightness_correlation(0 * own, *view) == 0
