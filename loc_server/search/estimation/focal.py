"""The focal length of an uncalibrated camera, from its matches to the map.

P3P is tried at a ladder of focal lengths. The best is then refined together with the pose.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from slam_core.estimation.absolute_pose import Correspondences, estimate_pose, refine_pose
from slam_core.geometry.transforms import Rigid

_LADDER = (1.0, 0.8, 1.25, 0.62, 1.6)
_Matches = TypeVar("_Matches", bound=Correspondences)


@dataclass(frozen=True)
class FocalEstimate:
    factor: float
    """The true focal length over the assumed one."""
    sigma: float
    """Of its logarithm."""


def estimate_focal(
    matches: Correspondences, threshold: float, min_inliers: int, seed: int
) -> FocalEstimate | None:
    fits = {f: estimate_pose(zoomed(matches, f), 2 * threshold / f, seed) for f in _LADDER}
    found = [(fit.inlier_count, factor, fit.pose) for factor, fit in fits.items() if fit]
    count, factor, pose = max(found, key=lambda entry: entry[0], default=(0, 1.0, Rigid()))
    return refine_focal(matches, pose, factor, threshold) if count >= min_inliers else None


def refine_focal(
    matches: Correspondences, pose: Rigid, factor: float, threshold: float
) -> FocalEstimate | None:
    if (fit := refine_pose(matches, pose, threshold, (3, 3, 2, 2, 1, 1, 1, 1), factor)) is None:
        return None
    sigma = float(np.sqrt(abs(fit.covariance[6, 6])))
    return FocalEstimate(fit.focal_factor, sigma) if sigma < 0.1 and 0.3 < fit.focal_factor < 3.5 else None


def zoomed(matches: _Matches, factor: float) -> _Matches:
    """The matches as a camera with `factor` times the focal length gives them."""
    return replace(matches, rays=matches.rays / factor, sigmas=matches.sigmas / factor)
