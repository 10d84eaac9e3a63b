from dataclasses import replace

import numpy as np
import pytest

from slam_core.estimation.alignment import align
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.lenses import K1, READOUT, ZOOM, Lenses
from slam_core.estimation.reprojection import Views
from slam_core.estimation.terms import Residuals, Unknowns, fixed_point_term
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import stack
from tests.slam_core.estimation.scenes import scene, tracks_of
from tests.support import random_pose


def start(poses, cloud, tracks, rng=None):
    """The unknowns at the truth, or with `rng` near it."""
    views = Views.of(*stack([pose @ random_pose(rng, 0.002, 0.01) for pose in poses] if rng else poses))
    return Unknowns(views.rotations, views.centres, views.hosted(tracks.hosts, cloud))


def anchors(cloud, rays):
    """The first eight points, fixed, in the first two views."""
    seen = rays[:8, :2].transpose(1, 0, 2).reshape(-1, 2)
    return fixed_point_term(np.repeat([0, 1], 8), seen, np.full(16, 2e-3), np.tile(cloud[:8], (2, 1)))


def test_tracks_alone_give_the_poses_up_to_a_similarity():
    poses, cloud, rays = scene(rng := np.random.default_rng(0))
    tracks, truth = tracks_of(rays, 2e-3), stack(poses)[1]
    solved = Bundle.of_poses(5, tracks, []).solve(start(poses, cloud, tracks, rng), 30)
    assert np.allclose(align(solved.centres, truth).apply(solved.centres), truth, atol=1e-5)


def test_a_few_fixed_points_give_the_frame():
    poses, cloud, rays = scene(rng := np.random.default_rng(4))
    tracks = tracks_of(rays, 2e-3)
    solved = Bundle.of_poses(5, tracks, [anchors(cloud, rays)]).solve(start(poses, cloud, tracks, rng), 30)
    assert np.allclose(solved.centres, stack(poses)[1], atol=1e-5)


def test_depth_priors_give_the_scale_and_a_held_view_stays():
    poses, cloud, rays = scene(np.random.default_rng(1))
    tracks = tracks_of(rays)
    truth = start(poses, cloud, tracks)
    tracks = tracks._replace(priors=truth.points[:, 2].copy(), prior_sigmas=np.full(60, 1e-3))
    centres = truth.centres[0] + 1.05 * (truth.centres - truth.centres[0])
    solved = Bundle.of_poses(5, tracks, [], held=1).solve(replace(truth, centres=centres), 30)
    assert np.allclose(solved.centres, truth.centres, atol=1e-5)


def test_extras_are_solved_with_the_poses():
    poses, cloud, rays = scene(np.random.default_rng(2))
    tracks = tracks_of(rays)

    def extra_is_seven(x):
        return Residuals(x.extras[None] - 7, [(np.array([x.width - 1]), np.ones((1, 1, 1)))])

    x = replace(start(poses, cloud, tracks), extras=np.zeros(1))
    assert Bundle.of_poses(5, tracks, [extra_is_seven], held=2).solve(x, 10).extras == pytest.approx(7)


def test_the_variances_are_as_wide_as_the_errors():
    poses, cloud, rays = scene(rng := np.random.default_rng(3))
    errors = []
    for _ in range(60):
        tracks = tracks_of(rays + rng.normal(0, 1e-3, rays.shape))
        bundle = Bundle.of_poses(5, tracks, [], held=2)
        solved = bundle.solve(start(poses, cloud, tracks), 8)
        errors.append(solved.centres[2:] - stack(poses)[1][2:])
    stated = bundle.pose_variances(solved)[:, :3].sum()
    assert 0.7 < np.sqrt(np.square(errors).mean(axis=0).sum() / stated) < 1.3


def test_one_lens_step_finds_a_small_zoom_distortion_and_readout():
    rng = np.random.default_rng(5)
    poses = [random_pose(rng, 0.12, 0.5) for _ in range(10)]
    cloud = rng.uniform((-2, -2, 4), (2, 2, 8), (200, 3))
    rays = np.stack([rays_to(pose.inverse().apply(cloud)) for pose in poses], axis=1)
    flows = np.broadcast_to(rng.normal(0, 0.3, (10, 2)), rays.shape)
    measured = np.exp(0.002) * (1 - 0.003 * (rays**2).sum(axis=2, keepdims=True)) * rays
    tracks = tracks_of(measured + 0.002 * measured[..., 1:] * flows, flows=flows.reshape(-1, 2))
    lenses = replace(Lenses.held(), prior_sigmas=np.array([[1, 1, 1e-7, 1e-7, 1, 1]]))
    bundle = Bundle(np.zeros(10, int), np.arange(10), tracks, lenses=lenses, free_lenses=np.arange(1))
    step, covariance = bundle.lens_step(start(poses, cloud, tracks))
    assert [step[ZOOM], step[K1], *step[READOUT]] == pytest.approx([0.002, -0.003, 0, 0.002], abs=1e-4)
    assert 0 < covariance[ZOOM, ZOOM] < 0.01**2
