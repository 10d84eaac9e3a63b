"""Robust triangulation of many tracks at once (Ventura et al. 2014, section 4.2).

Pairs of a track's observations each propose a point. The proposal that fits the track best wins, and
is refined on the reprojection error of its inliers. The loops are those of the bundle adjustment.
"""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Ints, Mask, Table, sum_per_group, unit
from slam_core.estimation.reprojection import Tracks, Views, propose_points, refine_points
from slam_core.geometry.transforms import unrotate

_STEPS = 3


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
    owners, sigmas = observations.tracks, observations.sigmas
    views = Views.of(observations.rotations, observations.centres)
    tracks = Tracks.of(owners, np.arange(len(owners)), observations.rays, sigmas)
    points = propose_points(views, tracks)

    def refined(used: Tracks, steps: int) -> Mask:
        """Refine the points on `used`, and return the inliers of points that have at least two."""
        near = np.sqrt(refine_points(views, used, points, steps, False)[0]) * sigmas < threshold
        return np.asarray(near & (np.bincount(owners, near) >= 2)[owners])

    inliers = refined(tracks, _STEPS)
    if not inliers.all():
        refined(tracks._replace(sigmas=np.where(inliers, tracks.sigmas, np.inf)), _STEPS)
        inliers = refined(tracks, 0)
    positions = views.positions(tracks.hosts, points)
    return Triangulation(positions, _parallax_deg(observations[inliers], positions), inliers)


def _parallax_deg(observations: PosedObservations, points: Floats) -> Floats:
    ways = unit(points[observations.tracks] - observations.centres)
    means = unit(sum_per_group(observations.tracks, ways, len(points)))
    widest = np.zeros(len(points))
    np.maximum.at(widest, observations.tracks, np.linalg.norm(ways - means[observations.tracks], axis=1))
    return np.degrees(2 * widest)
