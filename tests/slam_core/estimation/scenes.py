"""A few cameras before a cloud of points, with exact rays."""

import numpy as np

from slam_core.estimation.reprojection import Tracks
from slam_core.geometry.rays import rays_to
from tests.support import random_pose


def scene(rng, cameras=5, points=60):
    """The poses, the points, and the rays (points, cameras, 2)."""
    poses = [random_pose(rng, 0.05, 0.4) for _ in range(cameras)]
    cloud = rng.uniform((-2, -2, 4), (2, 2, 8), (points, 3))
    return poses, cloud, np.stack([rays_to(pose.inverse().apply(cloud)) for pose in poses], axis=1)


def tracks_of(rays, sigma=1e-3, flows=None):
    """Every point seen by every camera."""
    points, cameras = np.indices(rays.shape[:2]).reshape(2, -1)
    return Tracks.of(points, cameras, rays.reshape(-1, 2), np.full(len(points), sigma), flows)
