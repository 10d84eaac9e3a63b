from dataclasses import replace

import numpy as np
import pytest

from map_builder.building.upgrade import brightness_correlation
from map_builder.views.features import features_of_views
from slam_core.geometry.transforms import Rigid
from tests.small_maps import seen_from
from tests.support import CAMERA


def test_only_a_views_own_image_is_as_bright_as_its_points():
    rng = np.random.default_rng(0)
    own, other = rng.integers(256, size=(2, CAMERA.height, CAMERA.width), dtype=np.uint8)
    (view,) = features_of_views(seen_from([Rigid()], rng.uniform((-1, -1, 3), (1, 1, 4), (500, 3))))[0]
    x, y = view.features.pixels.round().astype(int).T
    view = replace(view, colours=np.repeat(own[y, x, None], 3, axis=1))
    assert brightness_correlation(own, view) == pytest.approx(1)
    assert abs(brightness_correlation(other, view)) < 0.25
    assert brightness_correlation(own.T, view) == brightness_correlation(0 * own, view) == 0
