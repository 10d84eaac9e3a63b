"""Least-squares alignment of two point sets, and of a point set to the rays that see it.

The first minimizes the sum of |target - (s R source + t)|^2. This is Horn's absolute orientation
(1987), solved by SVD as in Umeyama (1991), for one pair of sets or for a batch of them at once.
"""

import numpy as np

from slam_core.arrays import Floats
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.losses import robust_step
from slam_core.geometry.rays import ray_jacobians, rays_to
from slam_core.geometry.transforms import Similarity, nearest_rotation, rotate, rotation_exp, skew, unrotate


def align_batch(sources: Floats, targets: Floats) -> tuple[Floats, Floats, Floats]:
    """Scales (k,), rotations (k, 3, 3) and translations (k, 3) for k pairs of sets (k, n, 3)."""
    source_means, target_means = sources.mean(axis=1), targets.mean(axis=1)
    sources, targets = sources - source_means[:, None], targets - target_means[:, None]
    correlations = targets.transpose(0, 2, 1) @ sources
    rotations = nearest_rotation(correlations)
    spreads = np.maximum((sources**2).sum(axis=(1, 2)), 1e-30)
    scales = (correlations * rotations).sum(axis=(1, 2)) / spreads
    return scales, rotations, target_means - scales[:, None] * rotate(rotations, source_means)


def align(source: Floats, target: Floats, with_scale: bool = True) -> Similarity:
    """The `target_from_source` that fits best."""
    scales, rotations, _ = align_batch(source[None], target[None])
    scale = float(scales[0]) if with_scale else 1.0
    shift = target.mean(axis=0) - scale * rotations[0] @ source.mean(axis=0)
    return Similarity(scale, rotations[0], shift)


def similarity_step(
    matches: Correspondences, rotations: Floats, centres: Floats
) -> tuple[Similarity, Floats]:
    """One robust Gauss-Newton step that moves points onto their rays. Each match has its own camera.

    Also returns the covariance of the step's shift, turn and log scale.
    """
    pivot = centres.mean(axis=0)
    in_cameras, arms = unrotate(rotations, matches.points - centres), matches.points - pivot
    by_point = ray_jacobians(in_cameras) @ rotations.transpose(0, 2, 1) * (in_cameras[:, 2:, None] > 1e-6)
    jacobians = np.concatenate([by_point, -by_point @ skew(arms), by_point @ arms[..., None]], axis=2)
    step, covariance = robust_step(jacobians, matches.rays - rays_to(in_cameras), matches.sigmas)
    scale, turn = float(np.exp(np.clip(step[6], -1, 1))), rotation_exp(step[3:6])
    return Similarity(scale, turn, pivot + step[:3] - scale * turn @ pivot), covariance
