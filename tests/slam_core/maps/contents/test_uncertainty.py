import numpy as np
import pytest

from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_lab.scenes.filming import standing
from tests.small_maps import seen_from
from tests.support import CAMERA


def test_two_views_give_the_errors_of_stereo():
    pair = seen_from([standing((x, 0, 0), 0) for x in (-0.1, 0.1)], np.array([[0.0, 10, 0]]))
    found = PointUncertainty.unpacked(PointUncertainty.of(pair, on_mesh=False).packed())
    sigma_rad, baseline_of_depth = 0.2 / CAMERA.focal_px, 0.2 / 10
    assert np.allclose(found.directions, [[0, -1, 0]]) and found.distances == pytest.approx([10], rel=0.01)
    assert found.along == pytest.approx([np.sqrt(2) * sigma_rad / baseline_of_depth], rel=0.01)
    assert found.across == pytest.approx([sigma_rad / np.sqrt(2)], rel=0.01)
    assert PointUncertainty.of(pair, on_mesh=True).along.tolist() == [0.003]
