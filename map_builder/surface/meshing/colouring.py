"""The colour of each vertex, blended from the views that see it best."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import map_coordinates

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import Floats, unit
from slam_core.geometry.rays import rays_to

_SELECTIVITY = 4  # The power of a view's resolution in its weight. More is sharper, and shows more seams.
_FEATHER_OF_SIDE = 0.15  # A picture fades out over this share of its shorter side, to hide its exposure.
_UNCONFIRMED_WEIGHT = 1e-3  # Of a view that has no depth at the vertex, and so may show something before it.


def blend_colours(
    vertices: Floats, normals: Floats, depth_maps: Iterable[DepthMap], tolerance: float
) -> Floats:
    """RGB from 0 to 255, or NaN where no view sees the vertex.

    A view sees a vertex whose depth is within `tolerance` of its own depth map's.
    """
    sums = np.zeros((len(vertices), 3))
    totals = np.zeros(len(vertices))
    for depth_map in depth_maps:
        camera = depth_map.camera
        pose = depth_map.world_from_camera
        in_camera = (vertices - pose.translation) @ pose.rotation
        pixels = camera.pixels(rays_to(in_camera))
        rows = np.flatnonzero(camera.contains(pixels))
        x, y = np.rint(pixels[rows]).astype(int).T
        inverse_depths = depth_map.inverse_depths[y, x]
        agrees = np.abs(in_camera[rows, 2] * inverse_depths - 1) < tolerance * inverse_depths
        trust = np.where(inverse_depths > 0, agrees, _UNCONFIRMED_WEIGHT) * depth_map.usable[y, x]
        rows = rows[trust > 0]
        if not len(rows):
            continue
        pixels = pixels[rows]
        size = np.array([camera.width, camera.height])
        margins = np.minimum(pixels + 1, size - pixels).min(axis=1)
        feather = np.minimum(margins / (_FEATHER_OF_SIDE * size.min()), 1)
        facing = np.maximum(-(unit(in_camera[rows]) * (normals[rows] @ pose.rotation)).sum(axis=1), 0.1)
        resolution = np.sqrt(facing) * camera.focal_px * tolerance / in_camera[rows, 2]
        weights = trust[trust > 0] * feather**2 * resolution**_SELECTIVITY
        picture = depth_map.picture()
        at = ((pixels + 0.5) * picture.shape[1::-1] / size - 0.5).T[::-1]
        rgb = [map_coordinates(picture[..., channel], at, order=1, mode="nearest") for channel in (2, 1, 0)]
        sums[rows] += weights[:, None] * np.column_stack(rgb)
        totals[rows] += weights
    return sums / np.where(totals > 0, totals, np.nan)[:, None]
