"""Correcting a local map's scale by later fixes.

The first fix guesses the scale from one image. A local bundle adjustment cannot change it, since the
keyframes outside its window hold it. So `world_from_local` is fitted again to all anchors together.
"""

import math

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.sparse_map import IDS_PER_KEYFRAME, LocalMapState
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.alignment import similarity_step
from slam_core.geometry.transforms import Similarity

_KEYFRAMES, _ANCHORS = 30, 60
_STEPS = 5
_MIN_CHANGE, _MIN_SIGMAS = 0.04, 3.0  # Anchors in the local adjustment take care of less.
_MAX_SIGMA = 0.1


def correct_scale(local_map: LocalMap, keyframe_id: int) -> bool:
    """Refit this keyframe's `world_from_local` if its anchors clearly ask for another scale."""
    held = local_map.state(keyframe_id).world_from_local
    anchored = np.intersect1d(local_map.siblings(keyframe_id), list(local_map.anchors))[-_KEYFRAMES:]
    if held is None or len(anchored) < 2:
        return False
    parts = [local_map.anchors_in_local(number, _ANCHORS) for number in anchored.tolist()]
    anchors = Correspondences.join(parts)
    views = local_map.keyframes[np.repeat(local_map.keyframes.rows(anchored), [len(part) for part in parts])]
    new_from_old = Similarity()
    for _ in range(_STEPS):
        moved = Correspondences(anchors.rays, anchors.sigmas, new_from_old.apply(anchors.points))
        change, covariance = similarity_step(moved, views.rotations, views.centres)
        new_from_old = change @ new_from_old
    sigma = math.sqrt(abs(covariance[6, 6]))
    if not (sigma < _MAX_SIGMA and abs(math.log(new_from_old.scale)) > max(_MIN_CHANGE, _MIN_SIGMAS * sigma)):
        return False
    local_map.set_state(keyframe_id, LocalMapState(True, held @ new_from_old.inverse()))
    # Anchors that became points keep their depths in the world.
    points = local_map.points
    seeded = points.ids % IDS_PER_KEYFRAME >= IDS_PER_KEYFRAME // 2
    points.priors[seeded] /= new_from_old.scale
    return True
