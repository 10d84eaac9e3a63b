"""The colour of each vertex, blended from the views that see it best."""

from collections.abc import Iterable

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import Floats

_FEATHER_OF_SIDE = 0.15  # A picture fades out over this share of its shorter side, to hide its exposure.
_MIN_FACING = 0.1  # Normals are noisy, so no view is ruled out by its angle.
_ROW = 1024
_UNCONFIRMED_WEIGHT = 1e-3  # Of a view that has no depth at the vertex, and so may show something before it.


def blend_colours(
    vertices: Floats, normals: Floats, depth_maps: Iterable[DepthMap], tolerance: float
) -> Floats:
    """RGB from 0 to 255, or NaN where no view sees the vertex.

    A view sees a vertex whose depth is within `tolerance` of its own depth map's. Its weight is the
    square of the number of pixels that it has on the surface there, so that the nearest views dominate.
    """
    origin = vertices[0]
    offsets = np.ascontiguousarray((vertices - origin).T, np.float32)
    normals = np.ascontiguousarray(normals.T, np.float32)
    sums = np.zeros(
        (4, len(vertices)), np.float32
    )  # Of the weighted red, green and blue, and of the weights.
    for depth_map in depth_maps:
        camera = depth_map.camera
        pose = depth_map.world_from_camera
        from_camera = offsets + (origin - pose.translation).astype(np.float32)[:, None]
        x, y, depths = (camera.matrix @ pose.rotation.T).astype(np.float32) @ from_camera
        is_inside = (x > 0) & (y > 0) & (x < (camera.width - 1) * depths) & (y < (camera.height - 1) * depths)
        if not len(rows := np.flatnonzero(is_inside)):
            continue
        depths = depths.take(rows)
        x = x.take(rows) / depths
        y = y.take(rows) / depths
        from_camera = from_camera.take(rows, axis=1)
        facing = -(from_camera * normals.take(rows, axis=1)).sum(axis=0) / np.sqrt(
            (from_camera**2).sum(axis=0)
        )
        pixels_on_it = np.maximum(facing, _MIN_FACING) * (camera.focal_px * tolerance / depths) ** 2
        weights = _trust(depth_map, x, y, depths, tolerance) * pixels_on_it**2
        for channel, values in zip(sums, [*_colours_at(depth_map, x, y).T, 1], strict=True):
            channel[rows] += weights * values
    return np.asarray(sums[:3] / np.where(sums[3] > 0, sums[3], np.nan)).T


def _trust(depth_map: DepthMap, x: Floats, y: Floats, depths: Floats, tolerance: float) -> Floats:
    """From 0 to 1: whether the view's pixels show what lies at these depths, fading towards its border."""
    width, height = depth_map.camera.width, depth_map.camera.height
    pixels = np.rint(y).astype(int) * width + np.rint(x).astype(int)
    inverse_depths = depth_map.inverse_depths.take(pixels)
    agrees = np.abs(depths * inverse_depths - 1) < tolerance * inverse_depths
    margins = np.minimum(np.minimum(x + 1, width - x), np.minimum(y + 1, height - y))
    feather = np.minimum(margins / (_FEATHER_OF_SIDE * min(width, height)), 1)
    return np.asarray(
        np.where(inverse_depths > 0, agrees, np.float32(_UNCONFIRMED_WEIGHT))
        * depth_map.usable.take(pixels)
        * feather**2
    )


def _colours_at(depth_map: DepthMap, x: Floats, y: Floats) -> Floats:
    """RGB from the larger picture, at the depth map's pixels. OpenCV's maps must be under 32,767 wide."""
    picture = depth_map.picture()
    scales = np.divide(picture.shape[1::-1], depth_map.image.shape[1::-1], dtype=np.float32)
    pixels = np.resize((np.column_stack([x, y]) + 0.5) * scales - 0.5, (len(x) // _ROW + 1, _ROW, 2))
    bgr = cv2.remap(picture, pixels[..., 0], pixels[..., 1], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return np.asarray(bgr.reshape(-1, 3)[: len(x), ::-1])
