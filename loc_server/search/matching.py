"""Matching an image's features to map points, by descriptor alone or guided by a pose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from loc_server.search.slice import Slice
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.features.extractor import Features
from slam_core.geometry.absolute_pose import Correspondences
from slam_core.geometry.transforms import Rigid

_CANDIDATES = 6
_RATIO = 0.85
_GUIDED_CANDIDATES = 8
_GUIDED_DISTANCE = 0.5
"""Between unit descriptors. Unrelated ones are about 0.75 apart."""


@dataclass(frozen=True, eq=False)
class Matches(Correspondences):
    ids: Ints
    """Of the map's points."""

    @staticmethod
    def none() -> Matches:
        return Matches(np.empty((0, 2)), np.empty(0), np.empty((0, 3)), np.empty(0, np.int64))


def match_nearest(features: Features, points: Slice) -> Matches:
    """Nearest mean descriptors that pass Lowe's ratio test."""
    queries = points.queries(features.descriptors)
    rows, distances = ranked(points, queries, points.index.search(queries, _CANDIDATES))
    return _one_per_point(features, points, rows, distances, distances[:, 0] < _RATIO * distances[:, 1])


def match_guided(features: Features, points: Slice, world_from_camera: Rigid, radius: float) -> Matches:
    """For each feature, the most similar of the points that project within `radius` of its ray."""
    visible, rays = visible_rows(features, points, world_from_camera, radius)
    if len(visible) == 0:
        return Matches.none()
    tree = KDTree(rays, balanced_tree=False, compact_nodes=False)
    near = tree.query(features.rays, _GUIDED_CANDIDATES, distance_upper_bound=radius)[1]
    rows, distances = ranked(points, points.queries(features.descriptors), np.append(visible, -1)[near])
    return _one_per_point(features, points, rows, distances, distances[:, 0] < _GUIDED_DISTANCE)


def visible_rows(
    features: Features, points: Slice, world_from_camera: Rigid, margin: float
) -> tuple[Ints, Floats]:
    """The points that project among the features, and their rays."""
    shift = (world_from_camera.translation - points.origin).astype(np.float32)
    x, y, z = world_from_camera.rotation.T.astype(np.float32) @ (points.offsets - shift).T
    low, high = features.rays.min(axis=0) - margin, features.rays.max(axis=0) + margin
    rows = np.flatnonzero(
        (x > low[0] * z) & (x < high[0] * z) & (y > low[1] * z) & (y < high[1] * z) & (z > 0)
    )
    rows = rows[points.seen_from_near(rows, world_from_camera.translation, 0.0)]
    return rows, np.column_stack([x[rows], y[rows]]) / z[rows, None]


def ranked(points: Slice, queries: Floats, rows: Ints) -> tuple[Ints, Floats]:
    """Each query's candidates and their distances, the nearest first."""
    distances = points.distances(queries, rows)
    order = distances.argsort(axis=1)
    return np.take_along_axis(rows, order, 1), np.take_along_axis(distances, order, 1)


def matches_of(features: Features, points: Slice, chosen: Ints, rows: Ints) -> Matches:
    return Matches(
        features.rays[chosen], features.sigmas[chosen], points.points(rows), points.ids[rows].astype(np.int64)
    )


def _one_per_point(features: Features, points: Slice, rows: Ints, distances: Floats, good: Mask) -> Matches:
    chosen = np.flatnonzero(good)
    chosen = chosen[best_per_group(points.ids[rows[chosen, 0]], distances[chosen, 0])]
    return matches_of(features, points, chosen, rows[chosen, 0])
