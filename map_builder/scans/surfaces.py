"""A scan as planes and edges, and the distances of other points from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Ints, Table, group_by_cube, mean_per_group
from slam_core.estimation.adjustment import Residuals, Term, Unknowns
from slam_core.geometry.transforms import rotate, skew, unrotate

_NEIGHBOURS = 12
_FLAT, _THIN = 0.1, 0.1


class Surface:
    """One point per voxel, each with the directions in which its neighbourhood is thin."""

    def __init__(self, points: Floats, voxel_m: float) -> None:
        points = mean_per_group(group_by_cube(points, voxel_m), points)
        near = points[KDTree(points).query(points, min(_NEIGHBOURS, len(points)))[1]]
        near -= near.mean(axis=1, keepdims=True)
        spreads, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near)
        is_edge = spreads[:, 1] < _THIN * spreads[:, 2]
        usable = is_edge | (spreads[:, 0] < _FLAT * spreads[:, 1])
        self.points, self.tree = points[usable], KDTree(points[usable])
        self.across = (
            axes.transpose(0, 2, 1)[:, :2]
            * np.column_stack([np.where(is_edge, 0.6, 1), 0.6 * is_edge])[..., None]
        )[usable]
        """(n, 2, 3): a plane's normal and a zero row, or two directions across an edge, which count less."""


@dataclass(frozen=True, eq=False)
class Contacts(Table):
    """Points that should lie on the surfaces of scans."""

    targets: Ints
    """The view whose scan has the surface."""
    anchors: Floats
    across: Floats
    sources: Ints
    """The view whose scan has the point, or the number of a map point."""
    points: Floats
    """In the source view. Not used for map points."""


def contact_term(contacts: Contacts, sigma_m: float, of_map_points: bool) -> Term:
    """Point-to-plane and point-to-edge distances (the paper's equation 1)."""

    def term(x: Unknowns) -> Residuals:
        sources, targets, across = contacts.sources, contacts.targets, contacts.across / sigma_m
        in_world = (
            x.points[sources]
            if of_map_points
            else rotate(x.rotations[sources], contacts.points) + x.centres[sources]
        )
        in_target = unrotate(x.rotations[targets], in_world - x.centres[targets])
        by_world = across @ x.rotations[targets].transpose(0, 2, 1)
        values = rotate(across, in_target - contacts.anchors)
        blocks = [(6 * targets, np.concatenate([-across, across @ skew(in_target)], axis=2))]
        if of_map_points:
            return Residuals(values, blocks, (sources, by_world), 1.5)
        by_source = by_world @ x.rotations[sources]
        return Residuals(
            values,
            [*blocks, (6 * sources, np.concatenate([by_source, -by_source @ skew(contacts.points)], axis=2))],
            None,
            1.5,
        )

    return term
