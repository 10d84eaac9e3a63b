"""Checking a view's depths against its neighbours' depth maps."""

from collections.abc import Sequence

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import Floats, Ints


def confirm(view: DepthMap, neighbours: Sequence[DepthMap], tolerance: float) -> tuple[Ints, Floats]:
    """How many neighbours see each pixel within this share of its depth, and their mean inverse depth."""
    own = view.inverse_depths
    columns = np.arange(view.camera.width, dtype=np.float32)
    rows = np.arange(view.camera.height, dtype=np.float32)[:, None]
    counts = np.zeros(own.shape, np.uint8)
    factors = np.ones_like(own)
    for other in neighbours:
        projection = np.column_stack(view.projection_into(other)).astype(np.float32)
        x, y, z = (a * columns + (b * rows + c) + d * own for a, b, c, d in projection)
        z = np.maximum(z, 1e-6)
        theirs = cv2.remap(other.inverse_depths, x / z, y / z, cv2.INTER_NEAREST)
        ratios = theirs * z / np.maximum(own, 1e-12)
        agrees = np.abs(ratios - 1) < tolerance
        counts += agrees
        factors += agrees * ratios
    return counts, own * factors / (counts + 1)
