import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.geometry.transforms import Similarity, facing, rotation_exp, rotation_log
from tests.support import random_pose


@given(st.integers(0, 10_000))
def test_transforms_compose_and_invert(seed):
    rng = np.random.default_rng(seed)
    a, b, points = random_pose(rng), random_pose(rng), rng.normal(size=(5, 3))
    similarity = Similarity(rng.uniform(0.1, 10), a.rotation, a.translation)
    assert np.allclose((a @ b).apply(points), a.apply(b.apply(points)))
    assert np.allclose((a @ a.inverse()).matrix, np.eye(4))
    assert np.allclose((similarity.inverse() @ similarity).apply(points), points)
    assert np.allclose(
        Similarity.between(similarity.move(b), b, similarity.scale).apply(points), similarity.apply(points)
    )
    assert np.allclose(a.towards(b, 1.0).matrix, b.matrix, atol=1e-6)


@pytest.mark.parametrize("angle", [1e-9, 1e-5, 0.3, 3.1])
def test_rotation_log_inverts_exp(angle):
    vector = angle * np.array([0.6, 0, -0.8])
    assert np.allclose(rotation_log(rotation_exp(vector)), vector, rtol=1e-6, atol=1e-14)


def test_a_heading_of_90_looks_east_with_y_down():
    assert np.allclose(facing(90, 0, 0) @ [0, 0, 1], [1, 0, 0])
    assert np.allclose(facing(90, 0, 0) @ [0, 1, 0], [0, 0, -1])
