import numpy as np
import pytest

from slam_core.estimation.reprojection import Views, propose_points, refine_points
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import stack
from tests.slam_core.estimation.scenes import scene, tracks_of


@pytest.mark.parametrize("huber", [False, True])
def test_points_are_found_through_a_corrected_lens(huber):
    poses, cloud, rays = scene(np.random.default_rng(0))
    views = Views.of(*stack(poses))._replace(lenses=np.array([[0.1, -0.05, 0, 0, 0, 0]]))
    tracks = tracks_of(np.exp(0.1) * (1 - 0.05 * (rays**2).sum(axis=2, keepdims=True)) * rays)
    points = propose_points(views, tracks)
    squares, _, _ = refine_points(views, tracks, points, 5, huber)
    assert np.allclose(views.positions(tracks.hosts, points), cloud, atol=1e-3) and squares.max() < 0.01


def test_a_point_at_infinity_has_an_inverse_depth_of_zero():
    poses, cloud, _ = scene(np.random.default_rng(1))
    views = Views.of(*stack(poses))
    tracks = tracks_of(np.stack([rays_to(cloud @ pose.rotation) for pose in poses], axis=1))
    points = propose_points(views, tracks)
    squares, _, _ = refine_points(views, tracks, points, 3, False)
    assert np.allclose(points[:, 2], 0, atol=1e-9) and squares.max() < 1e-9


def test_a_point_seen_once_takes_its_depth_and_sigma_from_its_prior():
    poses, _, rays = scene(np.random.default_rng(2), cameras=1)
    views = Views.of(*stack(poses))
    tracks = tracks_of(rays)._replace(priors=np.full(60, 0.25), prior_sigmas=np.full(60, 0.05))
    points = propose_points(views, tracks)
    _, _, sigmas = refine_points(views, tracks, points, 2, True)
    assert np.allclose(points[:, 2], 0.25) and np.allclose(sigmas, 0.05)
