"""Rays: points on the plane z = 1 of a camera, with the lens undone. All geometry works on them."""

import numpy as np

from slam_core.arrays import Floats

_BEHIND = 1e6


def lift(rays: Floats) -> Floats:
    """(x, y) -> (x, y, 1)."""
    return np.concatenate([rays, np.ones((*rays.shape[:-1], 1))], axis=-1)


def rays_to(points_in_camera: Floats) -> Floats:
    """The ray through each point. One behind the camera lands far outside any image."""
    depths = points_in_camera[..., 2:]
    return np.where(depths > 1e-9, points_in_camera[..., :2] / np.maximum(depths, 1e-9), _BEHIND)


def ray_errors(points_in_camera: Floats, rays: Floats) -> Floats:
    """Reprojection errors. Times the focal length they are pixels."""
    offsets = rays_to(points_in_camera) - rays
    errors: Floats = np.hypot(offsets[..., 0], offsets[..., 1])
    return errors


def ray_jacobians(points_in_camera: Floats) -> Floats:
    """The derivative (n, 2, 3) of each point's ray by the point."""
    inverse_depths = 1 / np.maximum(points_in_camera[:, 2], 1e-9)
    jacobians = np.zeros((len(points_in_camera), 2, 3))
    jacobians[:, 0, 0] = jacobians[:, 1, 1] = inverse_depths
    jacobians[:, :, 2] = -points_in_camera[:, :2] * inverse_depths[:, None] ** 2
    return jacobians
