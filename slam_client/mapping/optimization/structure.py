"""A local map's points with their observations, as triangulation and bundle adjustment take them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_client.mapping.local_map import LocalMap, Observations
from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.estimation.reprojection import Tracks, Views, refine_points

_FARTHEST = 1e-2  # The least inverse depth, as a share of its prior's sigma.


@dataclass(frozen=True, eq=False)
class Structure:
    """Some of a map's points, with every observation of them. It reads and writes the map."""

    map: LocalMap
    rows: Ints
    """Of the points, in the map."""
    observation_rows: Ints
    observations: Observations
    owners: Ints
    """For each observation, which of `rows` it sees. They ascend."""

    @staticmethod
    def seen_by(local_map: LocalMap, keyframe_ids: Ints) -> Structure:
        ids = np.unique(local_map.seen_by(keyframe_ids).ids)
        owners, found = find_sorted(ids, local_map.observations.ids)
        rows = np.flatnonzero(found)
        rows = rows[np.argsort(owners[rows], kind="stable")]
        return Structure(
            local_map, local_map.point_rows(ids), rows, local_map.observations[rows], owners[rows]
        )

    def triangulate(self, steps: int) -> Floats:
        """Refine the points at the keyframes' poses, and return the ray errors of the observations."""
        estimates, squares, _, sigmas = self._solved(self.observations.sigmas, 1.0, steps)
        self.store(estimates)
        self.map.points.sigmas[self.rows] = sigmas
        return np.asarray(np.sqrt(squares) * self.observations.sigmas)

    def store(self, estimates: Floats) -> None:
        """Set the points from rows of ray x, ray y and inverse depth."""
        points = self.map.points
        points.rays[self.rows] = estimates[:, :2]
        points.inverse_depths[self.rows] = np.maximum(
            estimates[:, 2], _FARTHEST * points.prior_sigmas[self.rows]
        )

    def gaussians(self, used: Mask, prior_weight: float) -> tuple[Floats, Floats]:
        """What the `used` observations and the priors say of each point: its mean, and its information."""
        means, _, information, _ = self._solved(
            np.where(used, self.observations.sigmas, np.inf), prior_weight, 1
        )
        information[:, [0, 1], [0, 1]] += 1.0  # Keeps the ray defined where nothing is used.
        return means, information

    def _solved(
        self, sigmas: Floats, prior_weight: float, steps: int
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The points' rays and inverse depths after some steps, and then what `refine_points` returns."""
        points, keyframes, seen = self.map.points, self.map.keyframes, self.observations
        tracks = Tracks.of(self.owners, keyframes.rows(seen.keyframes), seen.rays, sigmas)._replace(
            hosts=keyframes.rows(points.hosts[self.rows]),
            priors=points.priors[self.rows],
            prior_sigmas=points.prior_sigmas[self.rows] / np.sqrt(prior_weight),
        )
        estimates = np.column_stack([points.rays[self.rows], points.inverse_depths[self.rows]])
        views = Views.of(keyframes.rotations, keyframes.centres)
        return estimates, *refine_points(views, tracks, estimates, steps, True)
