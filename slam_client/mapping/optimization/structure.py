"""Points from posed keyframes: triangulation as least squares in the host's ray and inverse depth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_client.mapping.local_map import LocalMap, Observations
from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotate
from slam_core.runtime.jit import compiled

HUBER_SIGMAS = 1.5
_FARTHEST = 1e-2  # The least inverse depth, as a share of its prior's uncertainty.


@dataclass(frozen=True, eq=False)
class Structure:
    """Some of a map's points, with every observation of them. It reads and writes the map."""

    map: LocalMap
    rows: Ints
    """Of the points, in the map."""
    observation_rows: Ints
    observations: Observations
    owners: Ints
    """For each observation, which of `rows` it sees."""

    @staticmethod
    def seen_by(local_map: LocalMap, keyframe_ids: Ints) -> Structure:
        ids = np.unique(local_map.seen_by(keyframe_ids).ids)
        owners, found = find_sorted(ids, local_map.observations.ids)
        rows = np.flatnonzero(found)
        return Structure(
            local_map, local_map.point_rows(ids), rows, local_map.observations[rows], owners[rows]
        )

    def triangulate(self, steps: int) -> Floats:
        """Refine the points, and return the ray errors of the observations before the last step."""
        points, everything = self.map.points, np.ones(len(self.observations), bool)
        for _ in range(steps):
            estimates, information, errors = self.gaussians(everything)
            self.store(estimates)
        points.sigmas[self.rows] = np.sqrt(np.abs(np.linalg.inv(information)[:, 2, 2]))
        # A vague prior now only steadies the scale, and must not pull towards the first guess.
        settled = self.rows[points.sigmas[self.rows] < 0.3 * points.prior_sigmas[self.rows]]
        points.priors[settled] = points.inverse_depths[settled]
        return errors

    def store(self, estimates: Floats) -> None:
        """Rows of ray x, ray y and inverse depth."""
        points = self.map.points
        points.rays[self.rows] = estimates[:, :2]
        points.inverse_depths[self.rows] = np.maximum(
            estimates[:, 2], _FARTHEST * points.prior_sigmas[self.rows]
        )

    def gaussians(self, used: Mask, prior_weight: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """What the `used` observations and the priors say of each point: means and information.

        Also the ray errors of all observations.
        """
        points, keyframes, seen = self.map.points, self.map.keyframes, self.observations
        hosts = keyframes.rows(points.hosts[self.rows])
        rays, inverse_depths = points.rays[self.rows], points.inverse_depths[self.rows]
        information, pulls, errors = _normal_equations(
            keyframes.rotations,
            keyframes.centres,
            hosts,
            rotate(keyframes.rotations[hosts], lift(rays)),
            inverse_depths,
            self.owners,
            keyframes.rows(seen.keyframes),
            seen.rays,
            np.where(used, seen.sigmas, np.inf),
        )
        prior_information = prior_weight * points.prior_sigmas[self.rows] ** -2
        information[:, [0, 1], [0, 1]] += 1.0  # Keeps the ray defined where nothing is used.
        information[:, 2, 2] += prior_information
        pulls[:, 2] += prior_information * (points.priors[self.rows] - inverse_depths)
        steps = np.linalg.solve(information, pulls[..., None])[..., 0]
        return np.column_stack([rays, inverse_depths]) + steps, information, errors


@compiled
def _normal_equations(
    rotations: Floats,
    centres: Floats,
    hosts: Ints,
    directions: Floats,
    inverse_depths: Floats,
    owners: Ints,
    observers: Ints,
    rays: Floats,
    sigmas: Floats,
) -> tuple[Floats, Floats, Floats]:
    hessians, gradients = np.zeros((len(hosts), 3, 3)), np.zeros((len(hosts), 3))
    errors = np.full(len(owners), 1e6)
    position, by_estimate, jacobian = np.empty(3), np.empty((3, 3)), np.empty((2, 3))
    for i in range(len(owners)):
        point, observer, host = owners[i], observers[i], hosts[owners[i]]
        for a in range(3):  # Into the observer's axes.
            position[a] = by_estimate[a, 0] = by_estimate[a, 1] = by_estimate[a, 2] = 0.0
            for b in range(3):
                turn, baseline = rotations[observer, b, a], centres[host, b] - centres[observer, b]
                position[a] += turn * (directions[point, b] + inverse_depths[point] * baseline)
                by_estimate[a, 0] += turn * rotations[host, b, 0]
                by_estimate[a, 1] += turn * rotations[host, b, 1]
                by_estimate[a, 2] += turn * baseline
        if position[2] < 1e-3:
            continue
        x, y = position[0] / position[2], position[1] / position[2]
        rx, ry = rays[i, 0] - x, rays[i, 1] - y
        errors[i] = (rx * rx + ry * ry) ** 0.5
        weight = min(1.0, HUBER_SIGMAS * sigmas[i] / (errors[i] + 1e-12)) / sigmas[i] ** 2
        for a in range(3):
            jacobian[0, a] = (by_estimate[0, a] - x * by_estimate[2, a]) / position[2]
            jacobian[1, a] = (by_estimate[1, a] - y * by_estimate[2, a]) / position[2]
        for a in range(3):
            gradients[point, a] += weight * (jacobian[0, a] * rx + jacobian[1, a] * ry)
            for b in range(3):
                hessians[point, a, b] += weight * (
                    jacobian[0, a] * jacobian[0, b] + jacobian[1, a] * jacobian[1, b]
                )
    return hessians, gradients, errors
