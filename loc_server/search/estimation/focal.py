"""The focal length of an uncalibrated camera, from its matches to the map.

P3P in RANSAC is run at five focal lengths. The one with the most inliers is refined together with the pose.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from slam_core.estimation.absolute_pose import Correspondences, estimate_pose, refine_pose
from slam_core.geometry.transforms import Rigid

_TRIED_FACTORS = (1.0, 0.8, 1.25, 0.62, 1.6)
"""Focal lengths over the assumed one. RANSAC's threshold is doubled, to cover the steps between them."""
_MAX_SIGMA = 0.1
_FACTOR_RANGE = (0.3, 3.5)
"""A refined focal length is discarded if it is uncertain by more than 10%, or outside this range."""
_Matches = TypeVar("_Matches", bound=Correspondences)


@dataclass(frozen=True)
class FocalEstimate:
    factor: float
    """The true focal length over the assumed one."""
    sigma: float
    """The standard deviation of the factor's logarithm."""


def estimate_focal(
    matches: Correspondences, threshold: float, min_inliers: int, seed: int
) -> FocalEstimate | None:
    """The focal length with no pose given. None if the matches do not determine it."""
    fits = {f: estimate_pose(zoomed(matches, f), 2 * threshold / f, seed) for f in _TRIED_FACTORS}
    found = [(fit.inlier_count, factor, fit.pose) for factor, fit in fits.items() if fit]
    count, factor, pose = max(found, key=lambda entry: entry[0], default=(0, 1.0, Rigid()))
    return refine_focal(matches, pose, factor, threshold) if count >= min_inliers else None


def refine_focal(
    matches: Correspondences, pose: Rigid, factor: float, threshold: float
) -> FocalEstimate | None:
    """The focal length, refined together with the pose from these starting values."""
    if (fit := refine_pose(matches, pose, threshold, (3, 3, 2, 2, 1, 1, 1, 1), factor)) is None:
        return None
    sigma = float(np.sqrt(abs(fit.covariance[6, 6])))
    is_usable = sigma < _MAX_SIGMA and _FACTOR_RANGE[0] < fit.focal_factor < _FACTOR_RANGE[1]
    return FocalEstimate(fit.focal_factor, sigma) if is_usable else None


def zoomed(matches: _Matches, factor: float) -> _Matches:
    """The matches as a camera with `factor` times the focal length gives them."""
    return replace(matches, rays=matches.rays / factor, sigmas=matches.sigmas / factor)
