import numpy as np
import pytest

from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.loops import DriftBound, LoopLimits, verify_loop
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity, rotation_exp
from tests.slam_core.estimation.scenes import scene
from tests.support import distance

LIMITS = LoopLimits(threshold=0.004, min_inliers=15, max_orientation_sigma_deg=1.0)


def matches_with(agreeing):
    (pose,), cloud, rays = scene(rng := np.random.default_rng(0), cameras=1)
    rays[agreeing:] = rng.uniform(-0.5, 0.5, rays[agreeing:].shape)
    return pose, Correspondences(rays[:, 0], np.full(60, 1e-3), cloud)


def test_a_loop_gives_the_pose_and_the_scale_and_drops_matches_at_another_depth():
    pose, matches = matches_with(40)
    depths = matches.depths(pose) / 3 * np.where(np.arange(60) < 5, 2, 1)
    loop = verify_loop(matches, LIMITS, 0, depths)
    assert distance(loop.old_from_camera, pose) < 1e-6 and loop.scale == pytest.approx(3)
    assert np.array_equal(np.flatnonzero(loop.inliers), np.arange(5, 40))


@pytest.mark.parametrize(("agreeing", "is_loop"), [(14, False), (15, True)])
def test_a_loop_needs_enough_inliers(agreeing, is_loop):
    assert bool(verify_loop(matches_with(agreeing)[1][:25], LIMITS, 0)) is is_loop


def test_depths_that_agree_on_no_scale_are_no_loop():
    pose, matches = matches_with(60)
    assert verify_loop(matches, LIMITS, 0, matches.depths(pose) * np.geomspace(0.3, 3, 60)) is None


def test_matches_on_one_small_object_are_no_loop():
    points = np.random.default_rng(0).uniform((-0.04, -0.04, 5), (0.04, 0.04, 5.04), (40, 3))
    assert verify_loop(Correspondences(rays_to(points), np.full(40, 1e-3), points), LIMITS, 0) is None


@pytest.mark.parametrize(
    ("correction", "is_drift"),
    [
        (Similarity(translation=np.array([1.9, 0, 0])), True),
        (Similarity(translation=np.array([0, 0, 0.6])), False),
        (Similarity(rotation=rotation_exp([0, 0, np.radians(4)])), True),
        (Similarity(rotation=rotation_exp([0, 0, np.radians(6)])), False),
        (Similarity(0.85), True),
        (Similarity(0.8), False),
    ],
)
def test_drift_is_bounded_along_each_axis_in_angle_and_in_scale(correction, is_drift):
    bound = DriftBound(np.diag([2.0, 2.0, 0.5]) ** 2, turn_deg=5, log_scale=0.2)
    assert bound.allows(correction, np.zeros(3)) is is_drift
