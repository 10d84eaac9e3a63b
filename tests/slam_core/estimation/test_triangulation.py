import numpy as np
import pytest

from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.geometry.transforms import stack
from tests.slam_core.estimation.scenes import scene


def observations(poses, rays, offset=0.0):
    rotations, centres = stack(poses * len(rays))
    tracks = np.repeat(np.arange(len(rays)), len(poses))
    return PosedObservations(
        tracks, rays.reshape(-1, 2), np.full(len(tracks), 1e-3), rotations, centres + offset
    )


@pytest.mark.parametrize("false_view", range(5))
@pytest.mark.parametrize("offset", [0.0, 5_200_000.0])
def test_points_are_exact_and_outliers_are_named_wherever_they_stand_in_a_track(false_view, offset):
    poses, cloud, rays = scene(np.random.default_rng(1))
    rays[::3, false_view] += 0.2
    found = triangulate(observations(poses, rays, offset), 0.005)
    assert np.allclose(found.points - offset, cloud, atol=1e-4)
    assert np.array_equal(np.flatnonzero(~found.inliers), np.arange(false_view, 300, 15))


def test_the_parallax_is_the_angle_between_two_rays():
    poses, cloud, rays = scene(np.random.default_rng(2), cameras=2)
    first, second = (
        (cloud - pose.translation) / np.linalg.norm(cloud - pose.translation, axis=1)[:, None]
        for pose in poses
    )
    expected = np.degrees(np.arccos((first * second).sum(axis=1)))
    assert np.allclose(triangulate(observations(poses, rays), 0.005).parallax_deg, expected, rtol=0.01)


def test_one_view_or_views_from_one_place_give_no_parallax():
    (pose,), _, rays = scene(np.random.default_rng(3), cameras=1)
    alone = triangulate(observations([pose], rays), 0.005)
    twice = triangulate(observations([pose, pose], np.repeat(rays, 2, axis=1)), 0.005)
    assert not alone.inliers.any() and alone.parallax_deg.max() == 0 and twice.parallax_deg.max() < 1e-6
