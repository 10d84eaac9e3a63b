"""Fixing the scale of a monocular map, which its images leave free.

Each adjustment of a whole map lets the scale wander towards the newest points' guessed depths. That would
invalidate the live poses already given out, and the content placed by them.
"""

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.sparse_map import KeyframePoses

_STILL = 1e-3  # A path this short, in units of the first scene's depth, says nothing of size.


def restore_size(local_map: LocalMap, before: KeyframePoses) -> None:
    """Rescale a local map so that its keyframes spread as far as `before`.

    The newest keyframe is not counted, as its pose before the adjustment was only a guess.
    """
    keyframes, rows = local_map.keyframes, local_map.keyframes.rows(before.ids)
    old, new = before.centres[:-1], keyframes.centres[rows[:-1]]
    old_size, new_size = (np.linalg.norm(path - path.mean(axis=0)) + _STILL for path in (old, new))
    factor = old_size / new_size
    keyframes.centres[rows] = old.mean(axis=0) + factor * (keyframes.centres[rows] - new.mean(axis=0))
    local_map.stretch_points(np.where(np.isin(local_map.points.hosts, before.ids), factor, 1.0))


def set_unit_depth(local_map: LocalMap, keyframe_id: int) -> None:
    """Stretch a new local map about its origin, until this keyframe's scene is at a depth of 1."""
    points = local_map.points_in(keyframe_id)[1]
    if not points.mapped.any():
        return
    factor = float(np.median(points.inverse_depths[points.hosts < keyframe_id]))
    siblings = local_map.siblings(keyframe_id)
    local_map.keyframes.centres[local_map.keyframes.rows(siblings)] *= factor
    triangulated = np.isin(local_map.points.hosts, siblings[:-1])
    local_map.stretch_points(np.where(triangulated, factor, 1.0))
