"""A pose from matches to the map, and how sure it is."""

from __future__ import annotations

import math

import numpy as np

from loc_server.search.matching.matches import Matches
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.absolute_pose import PoseFit, Vertical, estimate_pose
from slam_core.estimation.pose_solver import linearize
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import PoseSigmas

_REGION_RAD = 0.12
"""The side of an image region whose matches share their errors: about 7 degrees."""
_CORRELATION = 0.3
"""Between the errors of two matches in one region."""
_GATE_SIGMAS = 3.5
"""A match further than this from the pose's prediction is inconsistent with it."""
_MAP_ERROR_GAIN = 2.0
"""The error of the map's views, in units of the lateral error of their points."""
_SHARED_DEPTH_VARIANCE = 1.0
"""The variance of the bias that all depths share, over that of each point's own depth."""
_RADIUS_SIGMAS = 3.0
"""How many sigmas of an uncertain pose a guided search covers."""


def find_pose(
    matches: Matches, threshold: float, vertical: Vertical | None, settings: SearchSettings
) -> PoseFit | None:
    """The pose that most matches agree on, by RANSAC. P3P follows if gravity misleads."""
    if vertical and settings.two_point:
        fit = estimate_pose(matches, threshold, settings.seed, vertical)
        if fit and matches[fit.inliers].distinct >= settings.min_inliers:
            return fit
    return estimate_pose(matches, threshold, settings.seed)


def consistent(matches: Matches, pose: Rigid) -> Mask:
    """Which matches the pose explains within their own uncertainty."""
    return np.asarray(linearize(*matches.solver_inputs(pose), pose).squares < _GATE_SIGMAS**2)


def search_radius(sigmas: PoseSigmas | None, depth: float) -> float:
    """How far, in rays, a point at this depth may appear from where an uncertain pose puts it."""
    return (
        _RADIUS_SIGMAS * (math.radians(sigmas.orientation_deg) + sigmas.position / depth) if sigmas else 0.0
    )


def pose_sigmas(inliers: Matches, found: Resection) -> PoseSigmas:
    """The sigmas of a pose, from the matches' own errors, the intrinsics, and the errors that the map shares.

    The shared ones are a shift of all the map's views, and a bias in all depths. Far points are triangulated
    from the same few views, so an error in those views' poses moves them all nearer or all further.
    """
    inliers = found.correction.applied(inliers)
    pose = found.pose
    information = _information(inliers, pose)
    own = _inverse(information.sum(axis=0))
    by_depths = own @ np.einsum("nij,nj->i", information[:, :, :3], inliers.depth_errors @ pose.rotation)
    shared = _SHARED_DEPTH_VARIANCE * np.outer(by_depths, by_depths)
    sigmas = _sigmas(own + shared + found.covariance_from_intrinsics)
    shift = _MAP_ERROR_GAIN * float(np.median(inliers.lateral_sigmas))
    turn_deg = _MAP_ERROR_GAIN * np.degrees(np.median(inliers.lateral_sigmas / inliers.depths(pose)))
    return PoseSigmas(math.hypot(sigmas.position, shift), math.hypot(sigmas.orientation_deg, turn_deg))


def worst_case_sigmas(inliers: Matches, pose: Rigid, distrusted: float) -> PoseSigmas:
    """The sigmas of a pose without its most influential matches, up to a total weight of `distrusted`.

    One false match far from all the others can make a poorly constrained pose seem well constrained.
    """
    information = _information(inliers, pose)
    weights = inliers.weights
    total = information.sum(axis=0)
    for _ in range(len(inliers)):
        most = np.einsum("nij,ij->n", information, _inverse(total)).argmax()
        if (distrusted := distrusted - weights[most]) < 0:
            return _sigmas(_inverse(total))
        total = total - information[most]
        information[most] = 0
    return PoseSigmas(np.inf, np.inf)


def independence(rays: Floats) -> Floats:
    """What each match counts for, from 0 to 1.

    Matches in one region of the image share the errors of the map and of the lens model, and may all
    be on one look-alike object. So many of them count for little more than a few.
    """
    _, regions, sizes = np.unique(image_regions(rays), return_inverse=True, return_counts=True)
    return np.asarray(1 / (1 + _CORRELATION * (sizes[regions] - 1)))


def effective_count(matches: Matches, found: Resection) -> float:
    """How many independent SIFT matches these are worth. Several at one feature count as one."""
    distinct = matches[np.unique(matches.rays[:, 0], return_index=True)[1]]
    rays = found.correction.rays(distinct.rays)
    kinds = distinct.learned, ~distinct.learned
    return float(sum(independence(rays[kind]) @ distinct.weights[kind] for kind in kinds))


def image_regions(rays: Floats) -> Ints:
    """The number of the square, about 7 degrees wide, that each ray is in."""
    return np.asarray(np.floor(np.arctan(rays) / _REGION_RAD).astype(int) @ (1, 1000))


def _information(inliers: Matches, pose: Rigid) -> Floats:
    """What each match (n, 6, 6) says about the pose."""
    information = linearize(*inliers.solver_inputs(pose), pose).pose_information
    return np.asarray(information * independence(inliers.rays)[:, None, None])


def _sigmas(covariance: Floats) -> PoseSigmas:
    variances = np.abs(np.diag(covariance))
    return PoseSigmas(float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum()))))


def _inverse(information: Floats) -> Floats:
    return np.linalg.inv(information + np.diag(1e-9 * np.diag(information) + 1e-18))
