"""Matching an image's features to map points: through an index, against views, or guided by a pose."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from loc_server.search.retrieval.points import FIRST_LEARNED_ID, LearnedPoints, Points, Slice
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.pose_solver import Lines
from slam_core.features.extractor import Features
from slam_core.features.matching import mutual_nearest
from slam_core.geometry.transforms import Rigid
from slam_core.maps.uncertainty import PointUncertainty
from slam_core.runtime.jit import compiled

_CANDIDATES = 6
_RATIO = 0.85
_GUIDED_CANDIDATES = 8
_MUTUAL_WEIGHT, _MUTUAL_FEATURES = 0.5, 1200
"""False mutual matches come in clumps: of so many features, up to 35 agree on a pose in a foreign place."""
_GUIDED_WEIGHT = 0.5  # If its descriptor is close. Otherwise it only helps to refine the pose.
_MAX_TURN, _MAX_ZOOM = np.radians(45), 3.0  # Changes of viewpoint that a descriptor may survive.
_MAX_EXPECTED = 3000
_COVISIBLE_VIEWS = 5
_LINE_SIGMA = 1e-3  # Any small value: it makes a point's position linear in its inverse depth.


@dataclass(frozen=True, eq=False)
class Matches(Correspondences):
    ids: Ints
    """Of the map's points."""
    depth_errors: Floats
    """(n, 3): one standard deviation of each point, along the map's line of sight to it."""
    lateral_sigmas: Floats
    """And across that line."""
    weights: Floats
    """What each is worth as evidence, where a SIFT match that passed the ratio test is 1."""

    @staticmethod
    def none() -> Matches:
        return Matches.exact(np.empty((0, 2)), np.empty(0), np.empty((0, 3)), np.empty(0, np.int64))

    @staticmethod
    def exact(rays: Floats, sigmas: Floats, points: Floats, ids: Ints) -> Matches:
        """Matches to points that have no error of their own."""
        return Matches(
            rays, sigmas, points, ids, np.zeros_like(points), np.zeros_like(sigmas), np.ones_like(sigmas)
        )

    def solver_inputs(self, frame_from_camera: Rigid) -> tuple[Lines, Floats, Floats]:
        """Each point as a line along the map's line of sight, and its lateral error added to the ray's.

        A far point from a short baseline then still fixes the direction across its epipolar line, and
        does not pull along it.
        """
        directions = self.depth_errors.astype(float) / _LINE_SIGMA
        ones = np.ones(len(self))
        lateral = self.lateral_sigmas / np.maximum(self.depths(frame_from_camera), 1e-9)
        lines = Lines(self.points - directions, directions, ones, _LINE_SIGMA * ones)
        return lines, self.rays, np.hypot(self.sigmas, lateral)

    @property
    def evidence(self) -> float:
        """Their total weight, not counting a feature or a point twice."""
        return self.distinct * float(self.weights.mean()) if len(self) else 0.0

    @property
    def learned(self) -> Mask:
        return np.asarray(self.ids & FIRST_LEARNED_ID > 0)

    @property
    def distinct(self) -> int:
        """How many there are, not counting a feature or a point twice."""
        return min(len(np.unique(self.ids)), len(np.unique(self.rays[:, 0])))


def match_nearest(features: Features, points: Slice) -> Matches:
    """Nearest mean descriptors that pass Lowe's ratio test."""
    queries = points.queries(features.descriptors)
    rows, distances = ranked(points, queries, points.index.search(queries, _CANDIDATES))
    chosen = _one_per_point(points, rows[:, 0], distances[:, 0], distances[:, 0] < _RATIO * distances[:, 1])
    return matches_of(features, points, chosen, rows[chosen, 0])


def match_view(features: Features, points: LearnedPoints, view: int) -> Matches:
    """Mutual nearest neighbours among the points that one view saw. A ratio test would ruin these."""
    rows = points.lists.seen_by(view)
    cosines = points.queries(features.descriptors) @ points.vectors(rows).T
    chosen, nearest = mutual_nearest(cosines, points.extractor.thresholds.unguided).T
    weight = _MUTUAL_WEIGHT * min(1.0, _MUTUAL_FEATURES / len(features))
    return matches_of(features, points, chosen, rows[nearest], weight)


def match_guided(features: Features, points: Points, world_from_camera: Rigid, radius: float) -> Matches:
    """For each feature, the most similar of the points that project within `radius` of its ray."""
    visible, rays = visible_rows(features, points, world_from_camera, radius)
    if len(visible) == 0:
        return Matches.none()
    tree = KDTree(rays, balanced_tree=False, compact_nodes=False)
    near = tree.query(features.rays, _GUIDED_CANDIDATES, distance_upper_bound=radius)[1]
    rows, distances = ranked(points, points.queries(features.descriptors), np.append(visible, -1)[near])
    limits, nearest = points.extractor.thresholds, distances[:, 0]
    chosen = _one_per_point(points, rows[:, 0], nearest, nearest < limits.guided)
    weights = np.where(nearest[chosen] < limits.unguided, _GUIDED_WEIGHT, 0.0)
    return replace(matches_of(features, points, chosen, rows[chosen, 0]), weights=weights)


def match_within(features: Features, points: Slice, world_from_camera: Rigid, radius: float) -> Matches:
    """The ratio test among only those points that an uncertain pose could put at each feature.

    In a repetitive place, this keeps the matches that a twin elsewhere in the map would have cancelled.
    """
    rows, rays = expected_rows(features, points, world_from_camera, radius)
    if len(rows) < 2:
        return Matches.none()
    rows, rays = rows[order := rays[:, 0].argsort()], rays[order].astype(float)
    queries, vectors = points.queries(features.descriptors), points.vectors(rows)
    nearest, first, second = _two_nearest_within(features.rays.copy(), queries, rays, vectors, radius)
    good = (first < points.extractor.thresholds.unguided) & (first < _RATIO * second)
    chosen = _one_per_point(points, rows[nearest], first, good)
    return matches_of(features, points, chosen, rows[nearest[chosen]], _GUIDED_WEIGHT)


@compiled
def _two_nearest_within(
    rays: Floats, queries: Floats, other_rays: Floats, vectors: Floats, radius: float
) -> tuple[Ints, Floats, Floats]:
    """Each query's nearest vector within the radius, its distance, and the next one's. Vectors go by x."""
    nearest, squares = np.zeros(len(rays), np.int64), np.full((2, len(rays)), 2.0)
    xs = other_rays[:, 0].copy()
    for i in range(len(rays)):
        for j in range(np.searchsorted(xs, rays[i, 0] - radius), np.searchsorted(xs, rays[i, 0] + radius)):
            if abs(other_rays[j, 1] - rays[i, 1]) < radius:
                square = np.float32(0)
                for k in range(queries.shape[1]):
                    square += (queries[i, k] - vectors[j, k]) ** 2
                squares[1, i] = min(squares[1, i], max(squares[0, i], square))
                if square < squares[0, i]:
                    nearest[i], squares[0, i] = j, square
    return nearest, np.sqrt(squares[0]), np.sqrt(squares[1])


def covisible_views(points: LearnedPoints, expected: Ints) -> Ints:
    """The views that saw the most of the expected rows."""
    counts = points.lists.counts(np.bincount(expected, minlength=len(points.ids)) > 0)
    return points.lists.views[np.argsort(-counts)[: min(_COVISIBLE_VIEWS, np.count_nonzero(counts))]]


def expected_rows(
    features: Features, points: Points, world_from_camera: Rigid, margin: float
) -> tuple[Ints, Floats]:
    """The visible points that the map saw most nearly as this camera would, and their rays."""
    rows, rays = visible_rows(features, points, world_from_camera, margin)
    if points.packed_uncertainty is None:
        return rows, rays
    known, arms = points.uncertainty(rows), world_from_camera.translation - points.points(rows)
    ranges = np.linalg.norm(arms, axis=1)
    turns = np.arccos(np.clip((arms * known.directions).sum(axis=1) / ranges, -1, 1))
    change = np.hypot(turns / _MAX_TURN, np.log(ranges / known.distances) / np.log(_MAX_ZOOM))
    kept = np.argsort(change)[: min(_MAX_EXPECTED, (change < 1).sum())]
    return rows[kept], rays[kept]


def visible_rows(
    features: Features, points: Points, world_from_camera: Rigid, margin: float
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


def ranked(points: Points, queries: Floats, rows: Ints) -> tuple[Ints, Floats]:
    """Each query's candidates and their distances, the nearest first."""
    distances = points.distances(queries, rows)
    order = distances.argsort(axis=1)
    return np.take_along_axis(rows, order, 1), np.take_along_axis(distances, order, 1)


def matches_of(features: Features, points: Points, chosen: Ints, rows: Ints, weight: float = 1.0) -> Matches:
    """The matches of the `chosen` features to the points of `rows`."""
    rays, sigmas, ids = features.rays[chosen], features.sigmas[chosen], points.ids[rows].astype(np.int64)
    return uncertain_matches(rays, sigmas, points.points(rows), ids, points.uncertainty(rows), weight)


def uncertain_matches(
    rays: Floats, sigmas: Floats, points: Floats, ids: Ints, known: PointUncertainty, weight: float
) -> Matches:
    depth_errors = (known.directions * (known.along * known.distances)[:, None]).astype(float)
    lateral_sigmas = (known.across * known.distances).astype(float)
    return Matches(rays, sigmas, points, ids, depth_errors, lateral_sigmas, np.full(len(ids), weight))


def _one_per_point(points: Points, rows: Ints, distances: Floats, good: Mask) -> Ints:
    """Of the good features that chose one point, the nearest."""
    chosen = np.flatnonzero(good)
    return chosen[best_per_group(points.ids[rows[chosen]], distances[chosen])]
