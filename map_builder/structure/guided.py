"""Feature matches as links: by descriptor alone, or along epipolar lines once poses are known."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from map_builder.matching.keypoints import Keypoints, Kind
from map_builder.structure.model import Model
from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.geometry.rays import lift
from slam_core.runtime.jit import compiled
from slam_core.runtime.workers import THREADS

_MIN_VERIFIED = 15
_WELL_TRACKED, _FEW_FEATURES = 80, 800
_EPIPOLAR_SIGMAS = 4.0
_MAX_DISTANCE, _RATIO = 0.4, 0.8
_NEAREST = 4.0  # No point is sought nearer than the view's median depth over this.
_GRID = 32

_Grid = tuple[tuple[Ints, Ints], tuple[float, ...]]
"""Features sorted into cells and where each cell starts. Then the first cell's corner, and cells a ray."""


def verified(keypoints: Keypoints, links: Ints) -> Ints:
    """Of the links between two views, those that one fundamental matrix explains. None if they are few."""
    if len(links) < _MIN_VERIFIED:
        return links[:0]
    first, second = (keypoints.measure(ends) for ends in links.T)
    sigma = float(np.median(first.sigmas))
    inliers = cv2.findFundamentalMat(
        first.rays / sigma, second.rays / sigma, cv2.USAC_FAST, _EPIPOLAR_SIGMAS, 0.999, 500
    )[1]
    return links[inliers.ravel() > 0] if inliers is not None and inliers.sum() >= _MIN_VERIFIED else links[:0]


def verified_links(keypoints: Keypoints, pair: tuple[int, int], kind: Kind, most: int | None = None) -> Ints:
    """Match two views by descriptor, and verify the matches.

    With `most`, only so many features of each take part: the largest, which best survive blur.
    """
    first, second = (
        keypoints.first(view, kind) + np.argsort(-keypoints.features(view, kind).sigmas, kind="stable")[:most]
        for view in pair
    )
    here, there = keypoints.match(pair, kind, (first, second)).T
    return verified(keypoints, np.column_stack([first[here], second[there]]))


def sequential_links(keypoints: Keypoints, views: range, kind: Kind) -> Iterator[Ints]:
    """For each view, its links to the next few. Where the tracker held few points, they are sought harder.

    Elsewhere they still matter: the tracker drops what contradicts its own pose, and these owe it nothing.
    """
    points = [view.points for view in keypoints.tracked]

    def match(view: int) -> Ints:
        ahead = [other for other in range(view + 1, view + 4) if other in views]
        held = len(points[view].shared_with(points[min(view + 2, views[-1])])) >= _WELL_TRACKED
        pairs, most = (
            [(view, other) for other in (ahead[:2] if held else ahead)],
            _FEW_FEATURES if held else None,
        )
        return np.vstack(
            [np.empty((0, 2), np.int64), *(verified_links(keypoints, pair, kind, most) for pair in pairs)]
        )

    return THREADS.map(match, views)


def guided_links(model: Model, pairs: Sequence[tuple[int, int]]) -> Ints:
    """Match each feature only with those near the stretch of its epipolar line that its depth can reach."""
    depths, keypoints = model.depths(), model.keypoints
    rays = {
        view: model.ideal_rays(keypoints.measure(keypoints.numbers(view, Kind.CLASSICAL))).astype(np.float32)
        for view in np.unique(pairs)
    }

    def match(pair: tuple[int, int]) -> Ints:
        first, second = (keypoints.images[view] for view in pair)
        if not (depths[pair[0]] > 0 and len(first.features) and len(second.features)):
            return np.empty((0, 2), np.int64)
        motion = model.pose(pair[1]).inverse() @ model.pose(pair[0])
        nearest, distances = _match_on_segments(
            lift(rays[pair[0]]) @ motion.rotation.T,
            motion.translation * _NEAREST / depths[pair[0]],
            _EPIPOLAR_SIGMAS * first.features.sigmas,
            first.extractor.dequantize(first.features.descriptors),
            rays[pair[1]],
            _grid_of(rays[pair[1]]),
            second.extractor.dequantize(second.features.descriptors),
        )
        rows = np.flatnonzero(nearest >= 0)
        rows = rows[best_per_group(nearest[rows], distances[rows])]
        return np.asarray(
            np.column_stack([rows, nearest[rows]]) + keypoints.first(np.array(pair), Kind.CLASSICAL)
        )

    return np.vstack([np.empty((0, 2), np.int64), *THREADS.map(match, pairs)])


def _grid_of(rays: Floats) -> _Grid:
    low, per_cell = rays.min(axis=0), (_GRID - 0.01) / (np.ptp(rays, axis=0) + 1e-6)
    cells = ((rays - low) * per_cell).astype(np.int64) @ (1, _GRID)
    order = np.argsort(cells)
    return (order, np.searchsorted(cells[order], np.arange(_GRID**2 + 1))), (
        *low.tolist(),
        *per_cell.tolist(),
    )


@compiled
def _match_on_segments(
    ways: Floats, shift: Floats, bands: Floats, descriptors: Floats, rays: Floats, grid: _Grid, others: Floats
) -> tuple[Ints, Floats]:
    """For each feature, the distinctly nearest one between the images of `way` and `way + shift`, or -1."""
    (order, starts), (low_x, low_y, per_x, per_y) = grid
    nearest, distances = np.full(len(ways), -1), np.zeros(len(ways))
    for i in range(len(ways)):
        if ways[i, 2] < 0.1:
            continue
        reach, band = min(1.0, 0.8 * ways[i, 2] / max(-shift[2], 1e-9)), bands[i]
        x, y, z = ways[i, 0] / ways[i, 2], ways[i, 1] / ways[i, 2], ways[i, 2] + reach * shift[2]
        dx, dy = (ways[i, 0] + reach * shift[0]) / z - x, (ways[i, 1] + reach * shift[1]) / z - y
        left = max(math.floor((x + min(dx, 0.0) - band - low_x) * per_x), 0)
        right = min(math.floor((x + max(dx, 0.0) + band - low_x) * per_x), _GRID - 1)
        top = max(math.floor((y + min(dy, 0.0) - band - low_y) * per_y), 0)
        bottom = min(math.floor((y + max(dy, 0.0) + band - low_y) * per_y), _GRID - 1)
        best, least, second, per_length = -1, np.inf, np.inf, 1 / (dx * dx + dy * dy + 1e-12)
        for row in range(top, bottom + 1 if left <= right else top):
            for place in range(starts[row * _GRID + left], starts[row * _GRID + right + 1]):
                j = order[place]
                u, v = rays[j, 0] - x, rays[j, 1] - y
                along = min(max((u * dx + v * dy) * per_length, 0.0), 1.0)
                if (u - along * dx) ** 2 + (v - along * dy) ** 2 < band * band:
                    square = np.float32(0)
                    for k in range(descriptors.shape[1]):
                        square += (descriptors[i, k] - others[j, k]) ** 2
                    best, second = j if square < least else best, min(second, max(least, float(square)))
                    least = min(least, float(square))
        if least < min(_MAX_DISTANCE**2, _RATIO**2 * second):
            nearest[i], distances[i] = best, least
    return nearest, distances
