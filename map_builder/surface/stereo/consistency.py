"""Checking a view's depths against its neighbours' depth maps, and against the map's points."""

from collections.abc import Sequence

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import Floats, Ints
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to

_CELL_PX = 8  # The correction towards the points is kept on a grid of this spacing,
_SMOOTHING_CELLS = 3.0  # is smoothed with this sigma,
_PRIOR_POINTS = 0.05  # and falls to half where a cell has this many points.
_MAX_CORRECTION = 0.06  # As a share of the depth. A point that is further off lies on another surface.


def anchored(inverse_depths: Floats, camera: Camera, points_in_camera: Floats) -> Floats:
    """The inverse depths, bent smoothly towards the points that the view saw.

    Errors in the poses and a rolling shutter shift a few neighbours' matches alike. The points rest on more
    views, further apart.
    """
    pixels = camera.pixels(rays_to(points_in_camera))
    inside = camera.contains(pixels)
    x, y = np.rint(pixels[inside]).astype(int).T
    depths = points_in_camera[inside, 2]
    gaps = 1 / depths - inverse_depths[y, x]
    is_near = np.abs(gaps * depths) < _MAX_CORRECTION
    sums = np.zeros((-(-camera.height // _CELL_PX), -(-camera.width // _CELL_PX), 2), np.float32)
    np.add.at(sums, (y // _CELL_PX, x // _CELL_PX), np.column_stack([is_near * gaps, is_near]))
    total, count = cv2.split(cv2.GaussianBlur(sums, (0, 0), _SMOOTHING_CELLS))
    corrections = cv2.resize(total / (count + _PRIOR_POINTS), (camera.width, camera.height))
    return np.asarray(np.maximum(inverse_depths + corrections, 0) * (inverse_depths > 0))


def confirm(view: DepthMap, neighbours: Sequence[DepthMap], tolerance: float) -> tuple[Ints, Floats]:
    """How many neighbours see each pixel within this share of its depth, and their mean inverse depth."""
    own = view.inverse_depths
    counts = np.zeros(own.shape, np.uint8)
    factors = np.ones_like(own)
    for other in neighbours:
        x, y, z = _projected(view, other)
        theirs = cv2.remap(other.inverse_depths, x, y, cv2.INTER_LINEAR)
        ratios = theirs * z / np.maximum(own, 1e-12)
        agrees = np.abs(ratios - 1) < tolerance
        counts += agrees
        factors += agrees * ratios
    return counts, own * factors / (counts + 1)


def count_occlusions(view: DepthMap, neighbours: Sequence[DepthMap], tolerance: float) -> Ints:
    """How many neighbours put a surface in front of each pixel, by over this share of its depth.

    The view cannot have seen through it (Merrell et al. 2007). This finds what the fusion cannot, as no ray
    passes through a wrong patch that lies behind a wall.
    """
    height, width = view.inverse_depths.shape
    limits = view.inverse_depths * (1 + tolerance)
    counts = np.zeros((height, width), np.uint8)
    for other in neighbours:
        x, y, z = _projected(other, view)
        inside = (other.inverse_depths > 0) & (x > 0) & (y > 0) & (x < width - 1) & (y < height - 1)
        pixels = np.rint(y[inside]).astype(int) * width + np.rint(x[inside]).astype(int)
        is_in_front = np.zeros(height * width, bool)
        is_in_front[pixels[(other.inverse_depths / z)[inside] > limits.take(pixels)]] = True
        counts += is_in_front.reshape(height, width)
    return counts


def _projected(view: DepthMap, other: DepthMap) -> tuple[Floats, Floats, Floats]:
    """The x and y in the other view of each of the view's pixels, and its depth there over its depth here."""
    columns = np.arange(view.camera.width, dtype=np.float32)
    rows = np.arange(view.camera.height, dtype=np.float32)[:, None]
    projection = np.column_stack(view.projection_into(other)).astype(np.float32)
    x, y, z = (a * columns + (b * rows + c) + d * view.inverse_depths for a, b, c, d in projection)
    z = np.maximum(z, 1e-6)
    return x / z, y / z, z
