"""Removing outliers, redundant keyframes, and the least recently used keyframes of a full map."""

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.settings import MappingSettings
from slam_client.sparse_map import IDS_PER_KEYFRAME
from slam_core.arrays import Floats

_PROBATION_KEYFRAMES = 3  # A point must have been seen a second time within this many keyframes.
_PROTECTED_KEYFRAMES = 4  # The newest are never culled, since the tracker builds on them.
_MAX_HOSTED = 15  # A keyframe that hosts more of the points that it sees is never redundant.


def drop_outliers(structure: Structure, errors: Floats, settings: MappingSettings) -> None:
    """Remove observations with large ray `errors`, and points that misfit in their host or are seen once."""
    local_map = structure.map
    seen = structure.observations
    limits = np.maximum(settings.outlier_sigmas * seen.sigmas, settings.outlier_px / local_map.focal_px)
    wrong = errors > limits
    kept = np.delete(np.arange(len(local_map.observations)), structure.observation_rows[wrong])
    local_map.observations = local_map.observations[kept]
    contradicted = seen.ids[wrong & (seen.ids // IDS_PER_KEYFRAME == seen.keyframes)]
    is_old = local_map.points.hosts < local_map.newest - _PROBATION_KEYFRAMES
    unproven = is_old & (local_map.view_counts() < 2)
    local_map.keep_points(~unproven & ~np.isin(local_map.points.ids, contradicted))


def cull_keyframes(local_map: LocalMap, max_keyframes: int, settings: MappingSettings) -> None:
    """Remove the fifth newest keyframe if it is redundant, and then retire any beyond `max_keyframes`."""
    if len(local_map.keyframes) <= _PROTECTED_KEYFRAMES + 1:
        return
    candidate = int(local_map.keyframes.ids[-_PROTECTED_KEYFRAMES - 1])
    if _is_redundant(local_map, candidate, settings):
        local_map.remove_keyframe(candidate)
    while len(local_map.keyframes) > max_keyframes:
        local_map.retire_keyframe(_least_recently_used(local_map))
    alive = set(local_map.keyframes.local_maps.tolist())
    local_map.states = {number: state for number, state in local_map.states.items() if number in alive}


def _is_redundant(local_map: LocalMap, keyframe_id: int, settings: MappingSettings) -> bool:
    """Whether it hosts few points, and an older keyframe has the same view, with anchors if it has any."""
    points = local_map.points_in(keyframe_id)[1]
    if len(points) == 0 or (points.hosts == keyframe_id).sum() > _MAX_HOSTED:
        return len(points) == 0
    pose = local_map.keyframes.pose(keyframe_id)
    siblings = local_map.siblings(keyframe_id)
    older = local_map.keyframes.of(siblings[siblings < keyframe_id])
    distances = np.linalg.norm(older.centres - pose.translation, axis=1) * np.median(points.inverse_depths)
    aligned = older.rotations[:, :, 2] @ pose.rotation[:, 2] > np.cos(np.radians(settings.redundant_turn_deg))
    twins = older.ids[aligned & (distances < settings.redundant_distance_depths)]
    return any(twin in local_map.anchors or keyframe_id not in local_map.anchors for twin in twins.tolist())


def _least_recently_used(local_map: LocalMap) -> int:
    """The keyframe whose hosted points have been out of sight for longest."""
    keyframes = local_map.keyframes
    seen = local_map.observations
    last_used = keyframes.ids.copy()
    np.maximum.at(last_used, keyframes.rows(seen.ids // IDS_PER_KEYFRAME), seen.keyframes)
    return int(keyframes.ids[last_used[:-_PROTECTED_KEYFRAMES].argmin()])
