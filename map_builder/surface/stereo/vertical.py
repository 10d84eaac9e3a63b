"""The direction up, from walls and floors. The cameras alone can give it ten degrees off."""

from collections.abc import Iterable

import numpy as np

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import Floats, unit

_STRIDE_PX = 10  # Normals are taken over this distance to each side.
_MAX_BEND = 0.01  # Of the inverse depth's second difference over that distance, as a share of it.
_TOLERANCES_DEG = (20, 14, 10, 7, 5, 5)  # For a surface to count as vertical or level, round by round.
_PRIOR_WEIGHT = 0.01  # Of the given direction, against 1 for all normals. It decides what they leave open.


def refine_up(up: Floats, depth_maps: Iterable[DepthMap]) -> Floats:
    """The direction near `up` to which most flat patches are perpendicular or parallel."""
    normals = np.vstack([_flat_normals(depth_map) for depth_map in depth_maps])
    prior = _PRIOR_WEIGHT * (len(normals) + 1) * np.outer(up, up)
    for tolerance in np.radians(_TOLERANCES_DEG):
        tilts = np.arccos(np.minimum(np.abs(normals @ up), 1))
        weights = np.exp(-((tilts / tolerance) ** 2)) - np.exp(-(((np.pi / 2 - tilts) / tolerance) ** 2))
        axis = np.linalg.eigh(prior + normals.T * weights @ normals)[1][:, -1]
        up = axis * np.sign(axis @ up)
    return up


def _flat_normals(depth_map: DepthMap) -> Floats:
    """Normals in the world, on a grid. On a plane, inverse depth is linear in the ray."""
    grid = depth_map.inverse_depths[::_STRIDE_PX, ::_STRIDE_PX]
    rays = depth_map.rays[::_STRIDE_PX, ::_STRIDE_PX][1:-1, 1:-1]
    middle = grid[1:-1, 1:-1]
    left, right, above, below = grid[1:-1, :-2], grid[1:-1, 2:], grid[:-2, 1:-1], grid[2:, 1:-1]
    bends = np.maximum(np.abs(left + right - 2 * middle), np.abs(above + below - 2 * middle))
    across = (right - left) * depth_map.camera.fx / (2 * _STRIDE_PX)
    down = (below - above) * depth_map.camera.fy / (2 * _STRIDE_PX)
    planes = np.dstack([across, down, middle - across * rays[..., 0] - down * rays[..., 1]])
    return np.asarray(unit(planes[bends < _MAX_BEND * middle]) @ depth_map.world_from_camera.rotation.T)
