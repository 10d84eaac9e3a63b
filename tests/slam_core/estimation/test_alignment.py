import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.alignment import align, similarity_step
from slam_core.geometry.transforms import Similarity, rotation_exp, stack
from tests.slam_core.estimation.scenes import scene
from tests.support import random_pose


@given(st.integers(0, 10_000))
def test_alignment_is_exact_also_for_flat_sets(seed):
    rng = np.random.default_rng(seed)
    pose, points = random_pose(rng), rng.normal(size=(3 + seed % 5, 3))
    found = align(points, Similarity(2.5, pose.rotation, pose.translation).apply(points))
    assert np.isclose(found.scale, 2.5) and np.allclose(found.rotation, pose.rotation, atol=1e-6)


def test_similarity_steps_move_points_back_onto_their_rays():
    poses, cloud, rays = scene(np.random.default_rng(0))
    rotations, centres = stack(poses * len(cloud))
    points = np.repeat(
        Similarity(1.05, rotation_exp([0.01, 0, 0.02]), np.full(3, 0.05)).apply(cloud), 5, axis=0
    )
    for _ in range(10):
        matches = Correspondences(rays.reshape(-1, 2), np.full(300, 0.01), points)
        points = similarity_step(matches, rotations, centres)[0].apply(points)
    assert np.allclose(points[::5], cloud, atol=1e-6)
