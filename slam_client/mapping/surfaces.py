"""The slant of the surface under each point, so that its patch can be warped truly.

On a plane, inverse depth is a linear function of the ray. That function is fitted through each
point's neighbours in the newest keyframe. Where they do not lie on a plane, as at an edge, the
patch goes on facing its host.
"""

import numpy as np
from scipy.spatial import KDTree

from slam_client.mapping.local_map import LocalMap
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import unrotate

_NEIGHBOURS = 10
_ROUGHNESS = 0.02
"""How far a neighbour's inverse depth may be off the plane, as a share of it."""
_MIN_ON_PLANE = 0.6
_MAX_SLOPE = 6.0


def fit_slopes(local_map: LocalMap, keyframe_id: int) -> None:
    seen, points = local_map.points_in(keyframe_id)
    seen, points, pose = seen[points.mapped], points[points.mapped], local_map.keyframes.pose(keyframe_id)
    if len(points) <= _NEIGHBOURS:
        return
    inverse_depths = 1 / np.maximum(seen.depths(pose), 1e-9)
    near = KDTree(seen.rays).query(seen.rays, _NEIGHBOURS + 1)[1][:, 1:]
    offsets, rises = seen.rays[near] - seen.rays[:, None], inverse_depths[near] / inverse_depths[:, None] - 1
    weights = 1 / (1 + (rises / (5 * _ROUGHNESS)) ** 2)
    for _ in range(4):
        weighted = (offsets * weights[..., None]).transpose(0, 2, 1)
        slopes = np.linalg.solve(
            weighted @ offsets + (_ROUGHNESS / 2) ** 2 * np.eye(2), weighted @ rises[..., None]
        )
        weights = 1 / (1 + (((offsets @ slopes)[..., 0] - rises) / _ROUGHNESS) ** 2)
    slopes = slopes[..., 0]
    normals = np.column_stack([slopes, 1 - (slopes * seen.rays).sum(axis=1)]) @ pose.rotation.T
    in_hosts = unrotate(local_map.keyframes.rotations[local_map.keyframes.rows(points.hosts)], normals)
    slopes = in_hosts[:, :2] / np.maximum((in_hosts * lift(points.rays)).sum(axis=1), 1e-9)[:, None]
    flat = (weights.mean(axis=1) > _MIN_ON_PLANE) & (np.linalg.norm(slopes, axis=1) < _MAX_SLOPE)
    local_map.points.slopes[local_map.point_rows(points.ids[flat])] = slopes[flat]
