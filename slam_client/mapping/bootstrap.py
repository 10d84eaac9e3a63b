"""Giving depth to a map in which the camera has so far been taken to turn on the spot."""

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.two_view import first_motion
from slam_client.sparse_map import LocalMapState
from slam_core.arrays import Ints
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid

_ENOUGH_SHARED, _ENOUGH_SHARE = 100, 0.6


def initialize_from_two_views(local_map: LocalMap, keyframe_id: int, margin_deg: float, seed: int) -> bool:
    """Find the first motion from this keyframe and an earlier one. Returns whether it is settled."""
    earlier = local_map.siblings(keyframe_id)[:-1]
    if len(earlier) == 0:
        return False
    shared = local_map.shared_points(keyframe_id)[local_map.keyframes.rows(earlier)]
    partner = int(earlier[np.argmax(shared >= min(_ENOUGH_SHARED, _ENOUGH_SHARE * shared.max()))])
    first, second = local_map.seen_by(partner), local_map.seen_by(keyframe_id)
    _, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
    pose = local_map.keyframes.pose(keyframe_id)
    turn = pose.rotation.T @ local_map.keyframes.pose(partner).rotation
    first_rays = rays_to(lift(first.rays[in_first]) @ turn.T)
    motion = first_motion(first_rays, second.rays[in_second], local_map.focal_px, margin_deg, seed)
    if motion is None:
        return False
    _spread(local_map, np.append(earlier[earlier > partner], keyframe_id), pose, motion)
    local_map.set_state(keyframe_id, LocalMapState(has_depth=True))
    return True


def _spread(local_map: LocalMap, keyframe_ids: Ints, last_pose: Rigid, motion: Rigid) -> None:
    """Give the keyframes on the way their share of the motion, as a start for the adjustment."""
    for count, number in enumerate(keyframe_ids.tolist(), start=1):
        change = last_pose @ motion.scaled(count / len(keyframe_ids)) @ last_pose.inverse()
        local_map.set_pose(number, change @ local_map.keyframes.pose(number))
