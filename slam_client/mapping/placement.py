"""The similarity between two coordinate frames, from one keyframe's pose and matches in the other frame."""

import numpy as np
from scipy.spatial import KDTree

from slam_client.mapping.local_map import LocalMap
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.transforms import Rigid, Similarity

_NEIGHBOUR_PX = 15.0  # Points this close in the image are taken to be at the same depth.
_MIN_NEIGHBOURS = 8  # The radius grows until there are this many pairs.


def place(
    local_map: LocalMap, keyframe_id: int, other_from_camera: Rigid, matches: Correspondences
) -> Similarity:
    """`other_from_local`, given the keyframe's matches to points of the other frame.

    The scale is the ratio of depths where the two frames have points side by side in the image.
    If the local depths are still guesses, the local map has no scale yet, and the guesses define it.
    """
    pose = local_map.keyframes.pose(keyframe_id)
    own, points = local_map.points_in(keyframe_id)
    own = own[points.mapped] if points.mapped.sum() >= _MIN_NEIGHBOURS else own
    if len(own) == 0:
        return Similarity.between(other_from_camera, pose, 1.0)
    distances, nearest = KDTree(own.rays).query(matches.rays)
    close = distances <= max(_NEIGHBOUR_PX / local_map.focal_px, np.sort(distances)[:_MIN_NEIGHBOURS][-1])
    ratios = matches.depths(other_from_camera)[close] / own.depths(pose)[nearest[close]]
    return Similarity.between(other_from_camera, pose, float(np.median(np.abs(ratios))))
