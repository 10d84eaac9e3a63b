import numpy as np
import pytest

from slam_client.mapping.two_view import first_motion
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, rotation_exp


@pytest.mark.parametrize("relief", [0.0, 1.0], ids=["plane", "general"])
def test_two_views_give_the_motion(relief):
    rng = np.random.default_rng(1)
    points = np.column_stack([rng.uniform(-2, 2, (200, 2)), 4 + relief * rng.uniform(-1.5, 1.5, 200)])
    motion = Rigid(rotation_exp(np.array([0.01, -0.03, 0.02])), np.array([0.3, 0.05, 0.05]))
    second = rays_to(motion.inverse().apply(points)) + rng.normal(0, 4e-4, (200, 2))
    found = first_motion(rays_to(points), second, 500, 0.0, 0).first_from_second
    assert np.allclose(found.translation * np.median(points[:, 2]), motion.translation, atol=0.02)
    assert first_motion(rays_to(points), rays_to(points @ motion.rotation), 500, 0.0, 0) is None


def test_parallax_that_a_rolling_shutter_could_fake_starts_no_map():
    points = np.random.default_rng(0).uniform((-2, -2, 3), (2, 2, 5), (200, 3))
    views = rays_to(points), rays_to(points - [0.1, 0, 0])  # 1.3 degrees of parallax.
    assert first_motion(*views, 500, 0.0, 0) is not None
    assert first_motion(*views, 500, 1.0, 0) is None


def test_the_world_is_the_widest_spread_motion_and_not_the_one_with_most_corners():
    rng = np.random.default_rng(0)
    world = rng.uniform((-6, -4, 6), (6, 4, 14), (120, 3))
    lorry = rng.uniform((-1, -0.7, 4), (1, 0.7, 6), (220, 3))
    step, lorrys_step = np.array([0.4, 0, 0.1]), np.array([0.4, 0.4, 0])
    second = rays_to(np.vstack([world, lorry + lorrys_step]) - step) + rng.normal(0, 3e-4, (340, 2))
    found = first_motion(rays_to(np.vstack([world, lorry])), second, 500, 0.0, 0)
    assert np.allclose(found.first_from_second.translation * np.median(world[:, 2]), step, atol=0.03)
    assert found.is_moving.tolist() == [False] * 120 + [True] * 220
