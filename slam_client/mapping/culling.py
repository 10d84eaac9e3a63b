"""Keeping the map small: what was wrong, what adds nothing, and what has long been out of sight."""

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.structure import Structure
from slam_client.sparse_map import IDS_PER_KEYFRAME
from slam_core.arrays import Floats

_OUTLIER_SIGMAS, _OUTLIER_PX = 5.0, 2.5
_PROBATION_KEYFRAMES = 3
_PROTECTED_KEYFRAMES = 4
_SAME_PLACE, _SAME_DIRECTION = 0.015, np.cos(np.radians(3))
_MAX_HOSTED = 15


def drop_outliers(structure: Structure, errors: Floats) -> None:
    """Remove observations that do not fit, and points that their own host contradicts."""
    local_map, seen = structure.map, structure.observations
    wrong = errors > np.maximum(_OUTLIER_SIGMAS * seen.sigmas, _OUTLIER_PX / local_map.focal_px)
    kept = np.ones(len(local_map.observations), bool)
    kept[structure.observation_rows[wrong]] = False
    local_map.observations = local_map.observations[kept]
    contradicted = seen.ids[wrong & (seen.ids // IDS_PER_KEYFRAME == seen.keyframes)]
    counts = np.bincount(local_map.point_rows(local_map.observations.ids), minlength=len(local_map.points))
    unproven = (counts < 2) & (local_map.points.hosts < local_map.newest - _PROBATION_KEYFRAMES)
    local_map.keep_points(~unproven & ~np.isin(local_map.points.ids, contradicted))


def cull_keyframes(local_map: LocalMap, max_keyframes: int) -> None:
    """Remove redundant and surplus keyframes. The newest few stay, as the tracker builds on them."""
    if len(local_map.keyframes) <= _PROTECTED_KEYFRAMES + 1:
        return
    candidate = int(local_map.keyframes.ids[-_PROTECTED_KEYFRAMES - 1])
    if _is_redundant(local_map, candidate):
        local_map.remove_keyframe(candidate)
    while len(local_map.keyframes) > max_keyframes:
        local_map.remove_keyframe(_least_recently_used(local_map))
    alive = set(local_map.keyframes.local_maps.tolist())
    local_map.states = {number: state for number, state in local_map.states.items() if number in alive}


def _is_redundant(local_map: LocalMap, keyframe_id: int) -> bool:
    """Whether it hosts little, and an older keyframe with as many anchors has the same view."""
    keyframes, points = local_map.keyframes, local_map.points_in(keyframe_id)[1]
    if len(points) == 0 or (points.hosts == keyframe_id).sum() > _MAX_HOSTED:
        return len(points) == 0
    pose, siblings = keyframes.pose(keyframe_id), local_map.siblings(keyframe_id)
    older = keyframes[keyframes.rows(siblings[siblings < keyframe_id])]
    near = (
        np.linalg.norm(older.centres - pose.translation, axis=1) * np.median(points.inverse_depths)
        < _SAME_PLACE
    )
    twins = older.ids[near & (older.rotations[:, :, 2] @ pose.rotation[:, 2] > _SAME_DIRECTION)]
    return any(twin in local_map.anchors or keyframe_id not in local_map.anchors for twin in twins.tolist())


def _least_recently_used(local_map: LocalMap) -> int:
    """The keyframe whose hosted points have been out of sight for longest."""
    keyframes, seen = local_map.keyframes, local_map.observations
    last_used = keyframes.ids.copy()
    np.maximum.at(last_used, keyframes.rows(seen.ids // IDS_PER_KEYFRAME), seen.keyframes)
    return int(keyframes.ids[last_used[:-_PROTECTED_KEYFRAMES].argmin()])
