import numpy as np
import pytest

from slam_client.engines.mesh.similarity import costs


def test_the_cost_ignores_exposure_and_distrusts_a_model_that_covers_little():
    image, other = np.random.default_rng(0).integers(0, 100, (2, 60, 100, 3), np.uint8)
    inverse_depths = np.ones((4, 60, 100), np.float32)
    inverse_depths[1, :, 30:] = inverse_depths[2, :, 10:] = 0
    found = costs(image, np.array([2 * image + 20, image, image, other]), inverse_depths)
    assert found[:3] == pytest.approx([0, 0.3, 1], abs=1e-3)
    assert 0.9 < found[3] < 1.1
