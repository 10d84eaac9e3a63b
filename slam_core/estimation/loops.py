"""Verifying a loop: its matches must agree on one pose, and drift must explain the gap that it closes.

The second test rejects a place that only looks the same, such as the floor below. The client and the map
builder both verify their loops here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Mask
from slam_core.estimation.absolute_pose import Correspondences, estimate_pose
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.settings import Settings


class LoopLimits(Settings):
    """What a loop's matches must reach. Looser limits find more loops, and more false ones."""

    threshold: float
    """The largest reprojection error of an inlier, as a ray."""
    min_inliers: int
    max_orientation_sigma_deg: float
    """Matches bunched in one part of the image leave the pose vaguer than this."""
    max_log_scale_error: float = 0.2
    """How far a match's ratio of depths, old over new, may be from the median ratio."""


@dataclass(frozen=True, eq=False)
class VerifiedLoop:
    old_from_camera: Rigid
    inliers: Mask
    scale: float
    """The old points' unit of length over the camera's. It is 1 if the camera's depths were not given."""


def verify_loop(
    matches: Correspondences, limits: LoopLimits, seed: int, depths: Floats | None = None
) -> VerifiedLoop | None:
    """The pose of a camera among old points, or None if its matches to them fall short of the limits.

    With the matches' `depths` in the camera's own map, most inliers must also agree on one scale.
    """
    fit = estimate_pose(matches, limits.threshold, seed) if len(matches) >= limits.min_inliers else None
    if fit is None or fit.inlier_count < limits.min_inliers:
        return None
    if not fit.orientation_sigma_deg < limits.max_orientation_sigma_deg:
        return None
    if depths is None:
        return VerifiedLoop(fit.pose, fit.inliers, 1.0)
    log_scales = np.log((matches.depths(fit.pose) / depths)[fit.inliers])
    log_scale = float(np.median(log_scales))
    inliers = fit.inliers.copy()
    inliers[fit.inliers] = np.abs(log_scales - log_scale) < limits.max_log_scale_error
    if inliers.sum() < max(limits.min_inliers, fit.inlier_count / 2):
        return None
    return VerifiedLoop(fit.pose, inliers, math.exp(log_scale))


@dataclass(frozen=True, eq=False)
class DriftBound:
    """The most that a path can have drifted between the two ends of a loop."""

    shift: Floats
    """(3, 3): an ellipsoid, as the covariance whose one-sigma surface it is."""
    turn_deg: float = math.inf
    log_scale: float = math.inf

    def allows(self, correction: Similarity, centre: Floats) -> bool:
        """Whether drift explains a correction of the camera that is now at `centre`."""
        gap = correction.apply(centre) - centre
        return bool(
            np.isfinite(self.shift).all()
            and gap @ np.linalg.solve(self.shift + 1e-30 * np.eye(3), gap) < 1
            and Rigid(correction.rotation).angle_deg < self.turn_deg
            and abs(math.log(correction.scale)) < self.log_scale
        )
