"""Robust triangulation of many tracks at once (Ventura et al. 2014, section 4.2).

Pairs of a track's observations each propose a point. The proposal that most observations agree
with wins, and is refined on their reprojection error.
"""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Ints, Mask, Table, best_per_group, expand_ranges, sum_per_group, unit
from slam_core.geometry.rays import lift, ray_errors, ray_jacobians, rays_to
from slam_core.geometry.transforms import rotate, unrotate

_PAIRS_PER_TRACK = 10  # Every pair of a track of five. Longer tracks get their widest pairs.


@dataclass(frozen=True, eq=False)
class PosedObservations(Table):
    """Observations of points, each with the pose of the camera that made it."""

    tracks: Ints
    """Which point was seen: ascending, from 0, with no number left out."""
    rays: Floats
    sigmas: Floats
    """The standard deviation of each ray."""
    rotations: Floats
    centres: Floats

    def in_cameras(self, points: Floats) -> Floats:
        """One point per row, in that row's camera."""
        return unrotate(self.rotations, points - self.centres)


@dataclass(frozen=True, eq=False)
class Triangulation:
    points: Floats
    parallax_deg: Floats
    """About the widest angle between a point's inlier rays. Zero where there is no point."""
    inliers: Mask
    """One flag per observation."""


def triangulate(observations: PosedObservations, threshold: float | Floats) -> Triangulation:
    """One point per track. `threshold` is the largest ray error of an inlier, or one per observation."""
    lengths = np.bincount(observations.tracks)
    thresholds = np.broadcast_to(threshold, len(observations))
    points = _best_proposals(observations, lengths, thresholds)
    for _ in range(3):
        points = _refine(observations, points, _inliers(observations, points, thresholds))
    inliers = _inliers(observations, points, thresholds)
    return Triangulation(points, _parallax_deg(observations[inliers], points), inliers)


def midpoints(
    first_centres: Floats, first_ways: Floats, second_centres: Floats, second_ways: Floats
) -> Floats:
    """The point nearest to each pair of lines, given by origins and unit directions."""
    baselines = second_centres - first_centres
    cosines = (first_ways * second_ways).sum(axis=-1, keepdims=True)
    along_first = (baselines * first_ways).sum(axis=-1, keepdims=True)
    along_second = (baselines * second_ways).sum(axis=-1, keepdims=True)
    sines_squared = np.maximum(1 - cosines**2, 1e-12)
    on_first = first_centres + first_ways * (along_first - cosines * along_second) / sines_squared
    on_second = second_centres + second_ways * (cosines * along_first - along_second) / sines_squared
    middle: Floats = (on_first + on_second) / 2
    return middle


def _pairs(lengths: Ints) -> tuple[Ints, Ints]:
    """Rows of the pairs to try: the ends of each track first, then ever closer ones."""
    inset, first = np.tril_indices(4)  # A pair spans the track less `inset`, from row `first`.
    second = lengths[:, None] - 1 - inset[:_PAIRS_PER_TRACK] + first[:_PAIRS_PER_TRACK]
    tracks, slots = np.nonzero(second > first)
    starts = (np.cumsum(lengths) - lengths)[tracks]
    return starts + first[slots], starts + second[tracks, slots]


def _best_proposals(observations: PosedObservations, lengths: Ints, thresholds: Floats) -> Floats:
    first, second = _pairs(lengths)
    ways = unit(rotate(observations.rotations, lift(observations.rays)))
    centres = observations.centres
    proposals = midpoints(centres[first], ways[first], centres[second], ways[second])
    tracks = observations.tracks[first]
    rows = expand_ranges((np.cumsum(lengths) - lengths)[tracks], lengths[tracks])
    tested = np.repeat(np.arange(len(tracks)), lengths[tracks])
    in_cameras = unrotate(observations.rotations[rows], proposals[tested] - centres[rows])
    errors = ray_errors(in_cameras, observations.rays[rows]) / thresholds[rows]
    best = best_per_group(tracks, np.bincount(tested, np.minimum(errors, 1) ** 2, len(tracks)))
    points = np.zeros((len(lengths), 3))
    points[tracks[best]] = proposals[best]
    return points


def _inliers(observations: PosedObservations, points: Floats, thresholds: Floats) -> Mask:
    near = ray_errors(observations.in_cameras(points[observations.tracks]), observations.rays) < thresholds
    inliers: Mask = near & (np.bincount(observations.tracks, near) >= 2)[observations.tracks]
    return inliers


def _refine(observations: PosedObservations, points: Floats, inliers: Mask) -> Floats:
    """One Gauss-Newton step for every point."""
    used = observations[inliers]
    in_cameras = used.in_cameras(points[used.tracks])
    jacobians = ray_jacobians(in_cameras) @ used.rotations.transpose(0, 2, 1)
    jacobians /= used.sigmas[:, None, None]
    residuals = (used.rays - rays_to(in_cameras)) / used.sigmas[:, None]
    hessians = sum_per_group(used.tracks, jacobians.transpose(0, 2, 1) @ jacobians, len(points))
    gradients = sum_per_group(used.tracks, unrotate(jacobians, residuals), len(points))
    damping = 1e-9 * np.trace(hessians, axis1=1, axis2=2) + 1e-30
    steps = np.linalg.solve(hessians + damping[:, None, None] * np.eye(3), gradients[..., None])
    refined: Floats = points + steps[..., 0]
    return refined


def _parallax_deg(observations: PosedObservations, points: Floats) -> Floats:
    ways = unit(points[observations.tracks] - observations.centres)
    means = unit(sum_per_group(observations.tracks, ways, len(points)))
    widest = np.zeros(len(points))
    np.maximum.at(widest, observations.tracks, np.linalg.norm(ways - means[observations.tracks], axis=1))
    return np.degrees(2 * widest)
