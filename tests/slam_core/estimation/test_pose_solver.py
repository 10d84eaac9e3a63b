import numpy as np

from slam_core.estimation.pose_solver import FROM_FAR, FROM_NEAR, Lines, Schedule, linearize, solve_pose
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid
from tests.support import distance, random_pose

SIGMAS = np.full(100, 1e-3)


def view(seed, known=100):
    """A pose, its rays, and lines from the origin. Only the first `known` have the true depth."""
    rng = np.random.default_rng(seed)
    pose = random_pose(rng, 0.03, 0.1)
    points = rng.uniform((-2, -2, 3), (2, 2, 8), (100, 3))
    is_known = np.arange(100) < known
    inverse_depths, sigmas = np.where(is_known, 1 / points[:, 2], 0.2), np.where(is_known, 1e-7, 10.0)
    lines = Lines(np.zeros((100, 3)), lift(rays_to(points)), inverse_depths, sigmas)
    return pose, rays_to(pose.inverse().apply(points)), lines, points


def test_ten_known_depths_give_the_pose_and_all_other_depths():
    pose, rays, lines, points = view(0, known=10)
    solved = solve_pose(lines, rays, SIGMAS, Rigid(), FROM_FAR)
    assert distance(solved.pose, pose) < 1e-4
    assert np.allclose(solved.inverse_depths, 1 / points[:, 2], atol=2e-3)


def test_a_tight_position_prior_holds_the_camera_in_place():
    _, rays, lines, _ = view(1)
    assert np.allclose(solve_pose(lines, rays, SIGMAS, Rigid(), FROM_FAR, 1e-9).pose.translation, 0)


def test_a_gate_removes_outliers_wholly():
    pose, rays, lines, _ = view(2)
    rays[:30] += 0.02
    start = Rigid(pose.rotation, pose.translation + 0.002)
    solved = solve_pose(lines, rays, SIGMAS, start, Schedule.gated(0.01, 0.005, 0.005, 0.005))
    assert distance(solved.pose, pose) < 1e-8 and solved.fewest_points == 70


def test_a_point_of_unknown_depth_constrains_only_one_direction():
    pose, rays, lines, _ = view(4, known=50)
    eigenvalues = np.linalg.eigvalsh(linearize(lines, rays, SIGMAS, pose).pose_information)
    ratios = eigenvalues[:, -2] / eigenvalues[:, -1]
    assert ratios[:50].min() > 0.3 and np.median(ratios[50:]) < 1e-3


def test_a_point_behind_the_camera_says_nothing():
    _, rays, lines, _ = view(5)
    found = linearize(lines, rays, SIGMAS, Rigid(translation=np.array([0.0, 0, 20])))
    assert np.isinf(found.squares).all() and not found.pose_information.any()


def test_the_covariance_is_as_wide_as_the_errors():
    pose, rays, lines, _ = view(6)
    rng = np.random.default_rng(0)
    fits = [
        solve_pose(lines, rays + rng.normal(0, 1e-3, rays.shape), SIGMAS, pose, FROM_NEAR) for _ in range(300)
    ]
    error = np.sqrt(np.mean([distance(fit.pose, pose) ** 2 for fit in fits]))
    assert 0.75 < error / np.sqrt(np.trace(fits[0].covariance[:3, :3])) < 1.1
