"""Matching an image's features to map points: through an index, against views, or guided by a pose."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from loc_server.search.matching.matches import Matches
from loc_server.search.retrieval.points import LearnedPoints, Points, Slice
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.estimation.intrinsics import Correction
from slam_core.estimation.resection import Resection
from slam_core.features.extractor import Features
from slam_core.features.matching import mutual_nearest
from slam_core.features.xfeat.lighterglue import LighterGlue
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, stack
from slam_core.runtime.jit import compiled

_INDEX_CANDIDATES = 6
_GUIDED_CANDIDATES = 8
"""How many of the index's neighbours, or of the points projected nearby, each feature is compared with."""
_SIFT_FEATURES = 2500
"""Among more features, more matches fit a false pose: about as the fourth root. So each counts less."""
_LEARNED_WEIGHT = 0.5
_LEARNED_FEATURES = 1200
"""A learned match counts half, and in proportion less among more than 1,200 features. False ones come in
clumps: with that many features, up to 35 agree on a pose in a place that is not mapped."""
_GUIDED_WEIGHT = 0.5
"""The weight of a match that a pose helped to find. With a distant descriptor it is 0, and only refines."""
_MAX_TURN_RAD = np.radians(45)
_MAX_ZOOM = 3.0
"""The changes of viewing direction and of distance that a descriptor may survive."""
_NEAR_CANDIDATES = 30
"""The nearest views are chosen among so many that saw the most."""
_TWIN_RATIO = 0.8
_MAX_EXPECTED = 3000
"""Bounds the time that is spent on the points in view of a pose."""


class MatchPool:
    """The matches that one image has found in one cell, under all the strategies tried so far.

    SIFT's matches add up, and add to the learned ones. Learned features of a new scale replace those of the
    last: each scale brings its own chance matches, and together they would give a look-alike enough.
    """

    def __init__(self) -> None:
        self._sift: list[Matches] = [Matches.none()]
        self._learned_by_view: dict[int, Matches] = {}
        self._learned_features: Features | None = None

    def add_sift(self, matches: Matches) -> Matches:
        self._sift.append(matches)
        return matches

    def add_views(self, features: Features, points: LearnedPoints, views: Ints) -> Matches:
        """Match learned features against views, each only once. Returns the matches to these views."""
        if features is not self._learned_features:
            self._learned_by_view = {}
            self._learned_features = features
        for view in set(views.tolist()) - self._learned_by_view.keys():
            self._learned_by_view[view] = match_view(features, points, view)
        return _without_repeats([self._learned_by_view[view] for view in views.tolist()])

    def all(self) -> Matches:
        return Matches.join([*self._sift, *(matches for _, matches in sorted(self._learned_by_view.items()))])


def match_nearest(features: Features, points: Slice, max_ratio: float) -> Matches:
    """Each feature's nearest descriptor in the slice's index, if it passes Lowe's ratio test."""
    queries = points.queries(features.descriptors)
    rows, distances = points.ranked(queries, points.index.search(queries, _INDEX_CANDIDATES))
    distinctive = distances[:, 0] < max_ratio * distances[:, 1]
    chosen = _one_per_point(points, rows[:, 0], distances[:, 0], distinctive)
    weight = (_SIFT_FEATURES / max(len(features), _SIFT_FEATURES)) ** 0.25
    return Matches.between(features, points, chosen, rows[chosen, 0], weight)


def match_twins(features: Features, points: Slice, is_taken: Callable[[Matches], Mask]) -> Matches:
    """Each feature's nearest point but for those that are taken, if it is hardly further than the nearest.

    The ratio test drops just these matches, which tie a repeated window to its neighbour.
    """
    queries = points.queries(features.descriptors)
    rows, distances = points.ranked(queries, points.index.search(queries, _INDEX_CANDIDATES))
    limits = np.minimum(distances[:, :1] / _TWIN_RATIO, points.extractor.thresholds.unguided)
    chosen, ranks = np.nonzero(distances <= limits)
    matches = Matches.between(features, points, chosen, rows[chosen, ranks])
    free = np.flatnonzero(~is_taken(matches))
    return matches[free[best_per_group(chosen[free], ranks[free])]]


def match_view(features: Features, points: LearnedPoints, view: int) -> Matches:
    """Mutual nearest neighbours among the points that one view saw. A ratio test rejects most of XFeat's."""
    rows = points.lists.seen_by(view)
    cosines = points.queries(features.descriptors) @ points.vectors(rows).T
    chosen, nearest = mutual_nearest(cosines, points.extractor.thresholds.unguided).T
    weight = _LEARNED_WEIGHT * min(1.0, _LEARNED_FEATURES / len(features))
    return Matches.between(features, points, chosen, rows[nearest], weight)


def match_glued(
    features: Features,
    points: LearnedPoints,
    views: dict[int, Rigid],
    glue: LighterGlue,
    min_probability: float,
) -> Matches:
    """LighterGlue's matches to the points that some views saw. `views` gives their poses by their numbers."""
    found = []
    for view, pose in views.items():
        rows = points.lists.seen_by(view)
        rays = rays_to(pose.inverse().apply(points.points(rows)))
        positions = features.rays / np.abs(features.rays).max(), rays / np.abs(rays).max()
        descriptors = points.queries(features.descriptors), points.vectors(rows)
        chosen, partners = glue.match(positions, descriptors, min_probability).T
        found.append(Matches.between(features, points, chosen, rows[partners], _LEARNED_WEIGHT))
    return _without_repeats(found)


def match_guided(features: Features, points: Points, camera: Resection, radius: float) -> Matches:
    """For each feature, the most similar of the points that project within `radius` of its given ray."""
    true = corrected(features, camera.correction)
    radius /= camera.correction.focal_factor
    visible, rays = _visible_rows(true, points, camera.pose, radius)
    if len(visible) == 0:
        return Matches.none()
    tree = KDTree(rays, balanced_tree=False, compact_nodes=False)
    near = tree.query(true.rays, _GUIDED_CANDIDATES, distance_upper_bound=radius)[1]
    rows, distances = points.ranked(points.queries(features.descriptors), np.append(visible, -1)[near])
    limits = points.extractor.thresholds
    nearest = distances[:, 0]
    chosen = _one_per_point(points, rows[:, 0], nearest, nearest < limits.guided)
    weights = np.where(nearest[chosen] < limits.unguided, _GUIDED_WEIGHT, 0.0)
    return replace(Matches.between(features, points, chosen, rows[chosen, 0]), weights=weights)


def match_within(
    features: Features, points: Slice, camera: Resection, radius: float, max_ratio: float
) -> Matches:
    """The ratio test among only those points that project within `radius` of each feature's ray.

    In a repetitive place this keeps matches that would fail the test because of a twin elsewhere in the map.
    """
    true = corrected(features, camera.correction)
    rows, rays = expected_rows(true, points, camera.pose, radius)
    if len(rows) < 2:
        return Matches.none()
    by_x = rays[:, 0].argsort()
    rows = rows[by_x]
    queries = points.queries(features.descriptors)
    nearest, first, second = _two_nearest_within(
        true.rays, queries, rays[by_x].astype(float), points.vectors(rows), radius
    )
    good = (first < points.extractor.thresholds.unguided) & (first < max_ratio * second)
    chosen = _one_per_point(points, rows[nearest], first, good)
    return Matches.between(features, points, chosen, rows[nearest[chosen]], _GUIDED_WEIGHT)


@compiled
def _two_nearest_within(
    rays: Floats, queries: Floats, other_rays: Floats, vectors: Floats, radius: float
) -> tuple[Ints, Floats, Floats]:
    """For each query, the nearest vector whose ray is within the radius, its distance, and the second's.

    `other_rays` must be sorted by x.
    """
    nearest = np.zeros(len(rays), np.int64)
    squares = np.full((2, len(rays)), 2.0)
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


def corrected(features: Features, correction: Correction) -> Features:
    """The features with their true rays, to compare with projected points."""
    return replace(features, rays=correction.rays(features.rays))


def best_anywhere(features: Features, points: Points, rows: Ints) -> tuple[Ints, Floats]:
    """For each of these points, the most similar feature in the whole image, and their cosine."""
    cosines = points.vectors(rows) @ points.queries(features.descriptors).T
    return cosines.argmax(axis=1), cosines.max(axis=1)


def covisible_views(points: LearnedPoints, rows: Ints, count: int) -> Ints:
    """The `count` views that saw the most of these rows' points."""
    shared = points.lists.counts(np.bincount(rows, minlength=len(points.ids)) > 0)
    return points.lists.views[np.argsort(-shared)[: min(count, np.count_nonzero(shared))]]


def nearest_views(
    points: LearnedPoints, rows: Ints, pose: Rigid, view_poses: Sequence[Rigid], count: int
) -> dict[int, Rigid]:
    """Of the views that saw these rows' points, the `count` whose poses are most like this one."""
    if not len(views := covisible_views(points, rows, _NEAR_CANDIDATES)):
        return {}
    rotations, centres = stack([view_poses[view] for view in views])
    depth = np.median(np.linalg.norm(points.points(rows) - pose.translation, axis=1))
    turns = np.arccos(np.clip(rotations[:, :, 2] @ pose.rotation[:, 2], -1, 1))
    changes = np.linalg.norm(centres - pose.translation, axis=1) / depth + turns / 2
    return {view: view_poses[view] for view in views[np.argsort(changes)[:count]].tolist()}


def expected_rows(
    features: Features, points: Points, world_from_camera: Rigid, margin: float
) -> tuple[Ints, Floats]:
    """The points in view that the map saw from a similar direction and distance, and their rays."""
    rows, rays = _visible_rows(features, points, world_from_camera, margin)
    if points.packed_uncertainty is None:
        return rows, rays
    known = points.uncertainty(rows)
    to_camera = world_from_camera.translation - points.points(rows)
    ranges = np.linalg.norm(to_camera, axis=1)
    turns_rad = np.arccos(np.clip((to_camera * known.directions).sum(axis=1) / ranges, -1, 1))
    change = np.hypot(turns_rad / _MAX_TURN_RAD, np.log(ranges / known.distances) / np.log(_MAX_ZOOM))
    kept = np.argsort(change)[: min(_MAX_EXPECTED, (change < 1).sum())]
    return rows[kept], rays[kept]


def _visible_rows(
    features: Features, points: Points, world_from_camera: Rigid, margin: float
) -> tuple[Ints, Floats]:
    """The points that project within `margin` of the features' bounding box, and their rays."""
    shift = (world_from_camera.translation - points.origin).astype(np.float32)
    x, y, z = world_from_camera.rotation.T.astype(np.float32) @ (points.offsets - shift).T
    low = features.rays.min(axis=0) - margin
    high = features.rays.max(axis=0) + margin
    rows = np.flatnonzero(
        (x > low[0] * z) & (x < high[0] * z) & (y > low[1] * z) & (y < high[1] * z) & (z > 0)
    )
    rows = rows[points.seen_from_near(rows, world_from_camera.translation, 0.0)]
    return rows, np.column_stack([x[rows], y[rows]]) / z[rows, None]


def _one_per_point(points: Points, rows: Ints, distances: Floats, good: Mask) -> Ints:
    """The good features, keeping only the nearest of any that chose the same point."""
    chosen = np.flatnonzero(good)
    return chosen[best_per_group(points.ids[rows[chosen]], distances[chosen])]


def _without_repeats(sets: list[Matches]) -> Matches:
    """The union of several views' matches. Views that share a point often give the same match."""
    matches = Matches.join([Matches.none(), *sets])
    features = np.unique(matches.rays[:, 0], return_inverse=True)[1]
    points = np.unique(matches.ids, return_inverse=True)[1]
    return matches[np.unique(features * len(matches) + points, return_index=True)[1]]
