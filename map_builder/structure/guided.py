"""Guided matching: once poses are known, each feature is compared only with those near its epipolar line."""

import math
from collections.abc import Sequence

import numpy as np

from map_builder.matching.descriptors import LOWE_RATIO
from map_builder.matching.keypoints import Kind
from map_builder.matching.pairing import Pair
from map_builder.matching.settings import MatchingSettings
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Floats, Ints, best_per_group, rank_in_group
from slam_core.geometry.rays import lift
from slam_core.runtime.jit import compiled
from slam_core.runtime.workers import THREADS

_GRID = 32  # Cells along each side of the grid in which a view's features are looked up.

_Grid = tuple[tuple[Ints, Ints], tuple[float, ...]]
"""The features' order by cell and each cell's start in it. Then the grid's corner, and cells per unit."""


def guided_pairs(model: Model, settings: MatchingSettings) -> list[Pair]:
    """Pairs of views that share tracks: those a few fixed steps apart, and each view's most covisible."""
    first, second, counts = model.covisible_pairs()
    chosen = np.isin(second - first, settings.steps_views)
    chosen |= rank_in_group(first, -counts) < settings.retrieved_views
    return list(zip(first[chosen].tolist(), second[chosen].tolist(), strict=True))


def guided_links(model: Model, pairs: Sequence[Pair], settings: MatchingSettings) -> Ints:
    """Match the SIFT features of those pairs that are in one part, unless both views are fixed."""
    depths = model.depths()
    keypoints = model.keypoints
    pairs = [(a, b) for a, b in pairs if model.parts[a] == model.parts[b] != UNPLACED]
    pairs = sorted({(min(a, b), max(a, b)) for a, b in pairs if not (model.fixed[a] and model.fixed[b])})
    rays = {
        view: model.ideal_rays(keypoints.measure(keypoints.numbers(view, Kind.CLASSICAL))).astype(np.float32)
        for view in np.unique(pairs)
    }

    def match(pair: Pair) -> Ints:
        first, second = (keypoints.images[view] for view in pair)
        if not (depths[pair[0]] > 0 and len(first.features) and len(second.features)):
            return np.empty((0, 2), np.int64)
        motion = model.pose(pair[1]).inverse() @ model.pose(pair[0])
        nearest, distances = _match_on_segments(
            lift(rays[pair[0]]) @ motion.rotation.T,
            motion.translation / (settings.nearest_of_depth * depths[pair[0]]),
            settings.epipolar_sigmas * first.features.sigmas,
            first.extractor.dequantize(first.features.descriptors),
            rays[pair[1]],
            _grid_of(rays[pair[1]]),
            second.extractor.dequantize(second.features.descriptors),
            settings.max_guided_distance,
        )
        rows = np.flatnonzero(nearest >= 0)
        rows = rows[best_per_group(nearest[rows], distances[rows])]
        starts = keypoints.first(np.array(pair), Kind.CLASSICAL)
        return np.asarray(starts + np.column_stack([rows, nearest[rows]]))

    return np.vstack([np.empty((0, 2), np.int64), *THREADS.map(match, pairs)])


def _grid_of(rays: Floats) -> _Grid:
    low = rays.min(axis=0)
    per_cell = (_GRID - 0.01) / (np.ptp(rays, axis=0) + 1e-6)
    cells = ((rays - low) * per_cell).astype(np.int64) @ (1, _GRID)
    order = np.argsort(cells)
    starts = np.searchsorted(cells[order], np.arange(_GRID**2 + 1))
    return (order, starts), (*low.tolist(), *per_cell.tolist())


@compiled
def _match_on_segments(
    directions: Floats,
    shift: Floats,
    bands: Floats,
    descriptors: Floats,
    rays: Floats,
    grid: _Grid,
    others: Floats,
    max_distance: float,
) -> tuple[Ints, Floats]:
    """For each feature, its match in the other view or -1, and their squared descriptor distance.

    Candidates lie within `bands` of the epipolar segment from `directions`, the feature at infinity, to
    `directions + shift`, the feature at the nearest depth. Both are in the other view's camera frame.
    """
    (order, starts), (low_x, low_y, per_x, per_y) = grid
    nearest = np.full(len(directions), -1)
    distances = np.zeros(len(directions))
    for i in range(len(directions)):
        if directions[i, 2] < 0.1:
            continue
        reach = min(1.0, 0.8 * directions[i, 2] / max(-shift[2], 1e-9))  # Stay in front of the camera.
        band = bands[i]
        x, y = directions[i, 0] / directions[i, 2], directions[i, 1] / directions[i, 2]
        z = directions[i, 2] + reach * shift[2]
        dx, dy = (directions[i, 0] + reach * shift[0]) / z - x, (directions[i, 1] + reach * shift[1]) / z - y
        left = max(math.floor((x + min(dx, 0.0) - band - low_x) * per_x), 0)
        right = min(math.floor((x + max(dx, 0.0) + band - low_x) * per_x), _GRID - 1)
        top = max(math.floor((y + min(dy, 0.0) - band - low_y) * per_y), 0)
        bottom = min(math.floor((y + max(dy, 0.0) + band - low_y) * per_y), _GRID - 1)
        best = -1
        least = second = np.inf
        per_length = 1 / (dx * dx + dy * dy + 1e-12)
        for row in range(top, bottom + 1 if left <= right else top):
            for place in range(starts[row * _GRID + left], starts[row * _GRID + right + 1]):
                j = order[place]
                u, v = rays[j, 0] - x, rays[j, 1] - y
                along = min(max((u * dx + v * dy) * per_length, 0.0), 1.0)
                if (u - along * dx) ** 2 + (v - along * dy) ** 2 < band * band:
                    square = np.float32(0)
                    for k in range(descriptors.shape[1]):
                        square += (descriptors[i, k] - others[j, k]) ** 2
                    best = j if square < least else best
                    second = min(second, max(least, float(square)))
                    least = min(least, float(square))
        if least < min(max_distance**2, LOWE_RATIO**2 * second):
            nearest[i], distances[i] = best, least
    return nearest, distances
