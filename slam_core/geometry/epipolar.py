"""How well two rays agree with the motion between their cameras."""

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, skew


def epipolar_errors(second_from_first: Rigid, first_rays: Floats, second_rays: Floats) -> Floats:
    """Sampson distances: to first order, how far the rays must move in order to meet."""
    essential = skew(second_from_first.translation) @ second_from_first.rotation
    in_second, in_first = lift(first_rays) @ essential.T, lift(second_rays) @ essential
    gradients = (in_second[:, :2] ** 2 + in_first[:, :2] ** 2).sum(axis=1)
    return np.asarray(np.abs((in_second * lift(second_rays)).sum(axis=1)) / np.sqrt(gradients + 1e-30))
