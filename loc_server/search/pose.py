"""A pose from matches to uncertain points.

A match's residual has the covariance s^2 I + g g'. Here s is the keypoint's error together with the
point's lateral one, and g is the point's depth error as the camera sees it. A far point from a short
baseline so still fixes the direction across its epipolar line, and no longer pulls along it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from loc_server.search.matching.matches import Matches
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.absolute_pose import (
    CAUCHY_SIGMAS,
    PoseFit,
    Vertical,
    estimate_pose,
    stepped,
)
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.jit import compiled
from slam_core.wire.messages import PoseSigmas

_MIN_POINTS = 6
_REGION = 0.12  # Radians.
_CORRELATION = 0.3
_GATE_SIGMAS = 3.5
_MAP_SHARE = 2.0
_RADIUS_SIGMAS = 3.0
_EYE = np.eye(6)


def find_pose(
    matches: Matches, threshold: float, vertical: Vertical | None, settings: SearchSettings
) -> PoseFit | None:
    """The pose that most matches agree on, by RANSAC. P3P follows if gravity misleads."""
    if vertical and settings.two_point:
        fit = estimate_pose(matches, threshold, settings.seed, vertical)
        if fit and matches[fit.inliers].distinct >= settings.min_inliers:
            return fit
    return estimate_pose(matches, threshold, settings.seed)


def refine_pose(
    matches: Matches, pose: Rigid, threshold: float, gates: Sequence[int] = (3, 2, 1, 1, 1)
) -> PoseFit | None:
    """Minimize the whitened reprojection errors. Each step takes those within a gate times `threshold`."""
    for gate in gates:
        jacobians, residuals, errors = _linearized(matches, pose)
        if np.count_nonzero(near := errors < gate * threshold) < _MIN_POINTS:
            return None
        hessian, gradient = _normal_equations(jacobians, residuals, near)
        covariance = _inverse(hessian)
        pose = stepped(pose, covariance @ gradient)
    return PoseFit(pose, _linearized(matches, pose)[2] < threshold, covariance)


def consistent(matches: Matches, pose: Rigid) -> Mask:
    """Which matches the pose explains within their own uncertainty."""
    return np.asarray(np.linalg.norm(_linearized(matches, pose)[1], axis=1) < _GATE_SIGMAS)


def search_radius(sigmas: PoseSigmas | None, depth: float) -> float:
    """How far, in rays, a point at this depth may appear from where an uncertain pose puts it."""
    return (
        _RADIUS_SIGMAS * (math.radians(sigmas.orientation_deg) + sigmas.position / depth) if sigmas else 0.0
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
    jacobians = _linearized(inliers, pose)[0]
    return np.asarray(jacobians.transpose(0, 2, 1) @ jacobians * independence(inliers.rays)[:, None, None])


def _sigmas(information: Floats) -> PoseSigmas:
    variances = np.abs(np.diag(_inverse(information)))
    return PoseSigmas(float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum()))))


def _inverse(information: Floats) -> Floats:
    return np.linalg.inv(information * (1 + 1e-9 * _EYE) + 1e-18 * _EYE)


def _linearized(matches: Matches, pose: Rigid) -> tuple[Floats, Floats, Floats]:
    """The whitened Jacobians (n, 2, 6) and residuals (n, 2), and the plain errors in rays."""
    in_camera = (matches.points - pose.translation) @ pose.rotation
    columns = matches.rays, matches.sigmas, matches.depth_errors @ pose.rotation, matches.lateral_sigmas
    return _whitened(in_camera, *(np.ascontiguousarray(column, float) for column in columns))


@compiled
def _whitened(
    points: Floats, rays: Floats, sigmas: Floats, depth_errors: Floats, lateral_sigmas: Floats
) -> tuple[Floats, Floats, Floats]:
    """Points and their errors are in the camera's axes. One behind it has an infinite error."""
    jacobians, residuals = np.zeros((len(points), 2, 6)), np.full((len(points), 2), np.inf)
    errors = np.full(len(points), np.inf)
    for i in np.flatnonzero(points[:, 2] > 1e-9):
        w = 1 / points[i, 2]
        x, y = points[i, 0] * w, points[i, 1] * w
        gx, gy = (
            (depth_errors[i, 0] - x * depth_errors[i, 2]) * w,
            (depth_errors[i, 1] - y * depth_errors[i, 2]) * w,
        )
        s = math.sqrt(sigmas[i] ** 2 + (lateral_sigmas[i] * w) ** 2)
        longest = math.sqrt(s * s + gx * gx + gy * gy)
        shrink = 1 / (longest * (longest + s))  # The whitening is (I - shrink g g') / s.
        xx, xy, yy = (1 - shrink * gx * gx) / s, -shrink * gx * gy / s, (1 - shrink * gy * gy) / s
        across, down = (-w, 0.0, x * w, x * y, -1 - x * x, y), (0.0, -w, y * w, 1 + y * y, -x * y, -x)
        for k in range(6):
            jacobians[i, 0, k], jacobians[i, 1, k] = (
                xx * across[k] + xy * down[k],
                xy * across[k] + yy * down[k],
            )
        u, v = rays[i, 0] - x, rays[i, 1] - y
        residuals[i, 0], residuals[i, 1], errors[i] = (
            xx * u + xy * v,
            xy * u + yy * v,
            math.sqrt(u * u + v * v),
        )
    return jacobians, residuals, errors


@compiled
def _normal_equations(jacobians: Floats, residuals: Floats, used: Mask) -> tuple[Floats, Floats]:
    """The Hessian and the gradient under a Cauchy loss."""
    hessian, gradient = np.zeros((6, 6)), np.zeros(6)
    for i in np.flatnonzero(used):
        weight = 1 / (1 + (residuals[i, 0] ** 2 + residuals[i, 1] ** 2) / CAUCHY_SIGMAS**2)
        for axis in range(2):
            for row in range(6):
                weighted = weight * jacobians[i, axis, row]
                gradient[row] += weighted * residuals[i, axis]
                for column in range(6):
                    hessian[row, column] += weighted * jacobians[i, axis, column]
    return hessian, gradient
