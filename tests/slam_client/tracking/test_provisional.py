import numpy as np
import pytest

from slam_client.tracking.provisional import shifted_pose
from slam_core.estimation.pose_solver import Lines
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid


@pytest.mark.parametrize("shift", [(0.0, 0.0, 0.0), (0.04, 0.0, 0.0), (0.0, -0.03, 0.03)])
def test_the_shift_is_found_from_points_of_unknown_depth(shift):
    rng = np.random.default_rng(0)
    directions = lift(rng.uniform(-0.5, 0.5, (150, 2)))
    points = directions / rng.uniform(0.5, 1.5, (150, 1))
    lines = Lines(np.zeros((150, 3)), directions, np.ones(150), np.ones(150))
    rays = rays_to(points - shift)
    found, spread = shifted_pose(lines, rays, np.full(150, 3e-4), Rigid(), np.zeros(3), 500.0, 0.0)
    assert found.translation == pytest.approx(shift, abs=0.005) and spread < 0.02
