"""A scan as planes and edges, and the distances of other points from them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Ints, Table, group_by_cube, mean_per_group
from slam_core.estimation.terms import Residuals, Term, Unknowns
from slam_core.geometry.transforms import rotate, skew, unrotate

_NEIGHBOURS = 12  # The points whose covariance gives the local shape.
_THIN = 0.1  # A direction is thin if its variance is under this share of the next larger one.
CONTACT_CAUCHY_SIGMAS = 1.5  # The scale of the robust loss on distances from a surface.


class Surface:
    """One point per voxel, each with the directions in which its neighbourhood is thin."""

    def __init__(self, points: Floats, voxel_m: float) -> None:
        points = mean_per_group(group_by_cube(points, voxel_m), points)
        near = points[KDTree(points).query(points, min(_NEIGHBOURS, len(points)))[1]]
        near -= near.mean(axis=1, keepdims=True)
        spreads, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near)
        is_edge = spreads[:, 1] < _THIN * spreads[:, 2]
        usable = is_edge | (spreads[:, 0] < _THIN * spreads[:, 1])
        self.points = points[usable]
        self.tree = KDTree(self.points)
        weights = np.column_stack([np.where(is_edge, 0.6, 1), 0.6 * is_edge])
        self.across = (axes.transpose(0, 2, 1)[:, :2] * weights[..., None])[usable]
        """(n, 2, 3): a plane's normal and a zero row, or two directions across an edge, which count less."""

    def nearest(self, points: Floats, reach_m: float) -> tuple[Ints, Ints]:
        """The rows of the points that are within reach of the surface, and its nearest row to each."""
        gaps, rows = self.tree.query(points, distance_upper_bound=reach_m)
        near = np.flatnonzero(np.isfinite(gaps))
        return near, rows[near]


@dataclass(frozen=True, eq=False)
class Contacts(Table):
    """Points that should lie on the surfaces of scans."""

    targets: Ints
    """The view whose scan has the surface."""
    anchors: Floats
    across: Floats
    sources: Ints
    """The view whose scan has the point."""
    points: Floats
    """In the source view."""


def contact_term(contacts: Contacts, sigma_m: float) -> Term:
    """Point-to-plane and point-to-edge distances between scans (Liu et al., equation 1)."""
    sources, targets = contacts.sources, contacts.targets
    across = contacts.across / sigma_m

    def term(x: Unknowns) -> Residuals:
        in_world = rotate(x.rotations[sources], contacts.points) + x.centres[sources]
        in_target = unrotate(x.rotations[targets], in_world - x.centres[targets])
        by_source = across @ x.rotations[targets].transpose(0, 2, 1) @ x.rotations[sources]
        blocks = [
            (6 * targets, np.concatenate([-across, across @ skew(in_target)], axis=2)),
            (6 * sources, np.concatenate([by_source, -by_source @ skew(contacts.points)], axis=2)),
        ]
        return Residuals(rotate(across, in_target - contacts.anchors), blocks, CONTACT_CAUCHY_SIGMAS)

    return term
