import numpy as np
import pytest

from slam_core.estimation.absolute_pose import Correspondences, Vertical, estimate_pose, refine_pose
from tests.slam_core.estimation.scenes import scene


@pytest.mark.parametrize("with_gravity", [False, True])
@pytest.mark.parametrize("offset", [0.0, 5_200_000.0])
def test_the_pose_is_exact_among_outliers(with_gravity, offset):
    rng = np.random.default_rng(2)
    (pose, *_), cloud, rays = scene(rng, points=100)
    rays[50:, 0] = rng.uniform(-0.5, 0.5, (50, 2))
    up = np.array([0, -0.8, 0.6])
    matches = Correspondences(rays[:, 0], np.full(100, 1e-3), cloud + offset)
    fit = estimate_pose(matches, 0.002, 0, Vertical(up @ pose.rotation, up) if with_gravity else None)
    assert np.allclose(fit.pose.translation - offset, pose.translation, atol=1e-6)
    assert fit.inliers[:50].all() and not fit.inliers[50:].any()


@pytest.mark.parametrize(("agreeing", "is_found"), [(5, False), (6, True)])
def test_a_pose_needs_six_matches(agreeing, is_found):
    (pose, *_), cloud, rays = scene(np.random.default_rng(0))
    rays[agreeing:] += 0.2
    assert bool(refine_pose(Correspondences(rays[:, 0], np.full(60, 1e-3), cloud), pose, 0.002)) is is_found
