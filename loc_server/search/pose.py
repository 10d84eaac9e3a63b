"""A pose from matches to uncertain points.

A match's residual has the covariance s^2 I + g g'. Here s is the keypoint's error together with the
point's lateral one, and g is the point's depth error as the camera sees it. A far point from a short
baseline so still fixes the direction across its epipolar line, and no longer pulls along it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loc_server.search.matching import Matches
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.geometry.absolute_pose import (
    PoseFit,
    Vertical,
    estimate_pose,
    pose_jacobians,
    robust_step,
    stepped,
)
from slam_core.geometry.rays import ray_jacobians, rays_to
from slam_core.geometry.transforms import Rigid

_MIN_POINTS = 6
_REGION = 0.12  # Radians.
_CORRELATION = 0.3
_GATE_SIGMAS = 3.5
_MAP_SHARE = 2.0


@dataclass(frozen=True)
class PoseSigmas:
    position: float
    orientation_deg: float


def find_pose(
    matches: Matches, threshold: float, vertical: Vertical | None, settings: SearchSettings
) -> PoseFit | None:
    """The pose that most matches agree on, by RANSAC. P3P follows if gravity misleads."""
    if vertical and settings.two_point:
        fit = estimate_pose(matches, threshold, settings.seed, vertical)
        if fit and matches[fit.inliers].distinct >= settings.min_inliers:
            return fit
    return estimate_pose(matches, threshold, settings.seed)


def refine_pose(matches: Matches, pose: Rigid, threshold: float) -> PoseFit | None:
    """Minimize the whitened reprojection errors. The gate starts at three times `threshold` and closes."""
    for gate in (3, 2, 1, 1, 1):
        near = matches[matches.errors(pose) < gate * threshold]
        if len(near) < _MIN_POINTS:
            return None
        in_camera = pose.inverse().apply(near.points)
        whitening = _whitening(near, pose)
        residuals = np.einsum("nij,nj->ni", whitening, near.rays - rays_to(in_camera))
        step, covariance = robust_step(whitening @ pose_jacobians(in_camera), residuals, np.ones(len(near)))
        pose = stepped(pose, step)
    return PoseFit(pose, matches.errors(pose) < threshold, covariance)


def consistent(matches: Matches, pose: Rigid) -> Mask:
    """Which matches the pose explains within their own uncertainty."""
    residuals = matches.rays - rays_to(pose.inverse().apply(matches.points))
    return np.asarray(
        np.linalg.norm(np.einsum("nij,nj->ni", _whitening(matches, pose), residuals), axis=1) < _GATE_SIGMAS
    )


def pose_sigmas(inliers: Matches, pose: Rigid) -> PoseSigmas:
    """How sure a pose is. It includes the map's views, which are off by about their points' errors."""
    own = _sigmas(_information(inliers, pose).sum(axis=0))
    shift = _MAP_SHARE * float(np.median(inliers.lateral_sigmas))
    turn_deg = _MAP_SHARE * np.degrees(np.median(inliers.lateral_sigmas / inliers.depths(pose)))
    return PoseSigmas(float(np.hypot(own.position, shift)), float(np.hypot(own.orientation_deg, turn_deg)))


def worst_case_sigmas(inliers: Matches, pose: Rigid, distrusted: float) -> PoseSigmas:
    """How sure a pose would be if its most influential matches, of this total weight, were false.

    One false match far from all the others can make a loose pose seem firm.
    """
    information, weights = _information(inliers, pose), inliers.weights
    total = information.sum(axis=0)
    for _ in range(len(inliers)):
        most = np.einsum("nij,ij->n", information, _inverse(total)).argmax()
        if (distrusted := distrusted - weights[most]) < 0:
            return _sigmas(total)
        total, information[most] = total - information[most], 0
    return PoseSigmas(np.inf, np.inf)


def independence(rays: Floats) -> Floats:
    """What each match counts for, from 0 to 1.

    Matches in one region of the image share the errors of the map and of the lens model, and may all
    be on one look-alike object. So many of them count for little more than a few.
    """
    _, regions, sizes = np.unique(image_regions(rays), return_inverse=True, return_counts=True)
    return np.asarray(1 / (1 + _CORRELATION * (sizes[regions] - 1)))


def image_regions(rays: Floats) -> Ints:
    """The number of the square, about 7 degrees wide, that each ray is in."""
    return np.asarray(np.floor(np.arctan(rays) / _REGION).astype(int) @ (1, 1000))


def _information(inliers: Matches, pose: Rigid) -> Floats:
    """What each match (n, 6, 6) says about the pose."""
    jacobians = _whitening(inliers, pose) @ pose_jacobians(pose.inverse().apply(inliers.points))
    return np.asarray(jacobians.transpose(0, 2, 1) @ jacobians * independence(inliers.rays)[:, None, None])


def _sigmas(information: Floats) -> PoseSigmas:
    variances = np.abs(np.diag(_inverse(information)))
    return PoseSigmas(float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum()))))


def _inverse(information: Floats) -> Floats:
    return np.linalg.inv(information + np.diag(1e-9 * np.abs(np.diag(information)) + 1e-18))


def _noise(matches: Matches, pose: Rigid) -> tuple[Floats, Floats]:
    """Each match's s and g."""
    in_camera = pose.inverse().apply(matches.points)
    smears = np.einsum("nij,nj->ni", ray_jacobians(in_camera), matches.depth_errors @ pose.rotation)
    return np.hypot(matches.sigmas, matches.lateral_sigmas / in_camera[:, 2]), smears


def _whitening(matches: Matches, pose: Rigid) -> Floats:
    """The inverse square roots (n, 2, 2) of the residuals' covariances."""
    sigmas, smears = _noise(matches, pose)
    longest = np.sqrt(sigmas**2 + (smears**2).sum(axis=1))
    shrinking = smears[:, :, None] * smears[:, None] / (longest * (longest + sigmas))[:, None, None]
    return np.asarray((np.eye(2) - shrinking) / sigmas[:, None, None])
