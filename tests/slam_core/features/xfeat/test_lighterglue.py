import numpy as np
import pytest

from slam_core.arrays import unit
from slam_core.features.xfeat.lighterglue import installed_lighterglue
from slam_core.features.xfeat.weights import LIGHTERGLUE_MODEL


@pytest.mark.skipif(not LIGHTERGLUE_MODEL.path.is_file(), reason="needs `anchorslam models install`")
def test_twins_are_told_apart_by_where_they_lie():
    rng = np.random.default_rng(0)
    positions = rng.uniform(-0.9, 0.9, (300, 2))
    descriptors = unit(rng.normal(size=(300, 64))).astype(np.float32)
    descriptors[250:] = descriptors[200:250]
    order = rng.permutation(300)
    moved = 0.9 * positions[order] + 0.05
    first, second = (
        installed_lighterglue().match((positions, moved), (descriptors, descriptors[order]), 0.1).T
    )
    is_right = first == order[second]
    assert is_right.mean() > 0.95 and np.sum(is_right & (first >= 200)) > 80
