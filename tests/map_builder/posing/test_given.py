import numpy as np
import pytest

from map_builder.posing.given import GivenPoseSettings, check_poses
from slam_core.errors import MapError
from slam_core.geometry.transforms import Similarity, rotation_exp
from tests.map_builder.making import true_matches, wall
from tests.support import random_pose


def test_right_poses_pass_and_inverted_or_unrelated_ones_are_named():
    images, poses, _ = wall()
    poses = [Similarity(1.0, rotation_exp(np.array([0.5, 0.2, 1.0]))).move(pose) for pose in poses]
    matches = true_matches(images)
    check_poses(images, poses, matches, GivenPoseSettings())
    with pytest.raises(MapError, match="their inverses 100%"):
        check_poses(images, [pose.inverse() for pose in poses], matches, GivenPoseSettings())
    rng = np.random.default_rng(0)
    with pytest.raises(MapError, match="explain only"):
        check_poses(images, [random_pose(rng) for _ in poses], matches, GivenPoseSettings())
