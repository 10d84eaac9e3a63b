"""Bending a local map so that its newest keyframes take a correction, from a loop or from the server."""

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.sparse_map import IDS_PER_KEYFRAME, KeyframePoses
from slam_core.estimation.pose_graph import Edge, optimize_pose_graph
from slam_core.geometry.transforms import Similarity

_MIN_SHARED_POINTS = 25  # For an edge between two keyframes that are not neighbours in time.
_MAX_EDGES_PER_KEYFRAME = 4


def spread_correction(local_map: LocalMap, keyframe_id: int, correction: Similarity, held_until: int) -> None:
    """Move this keyframe and all later ones by `correction`, and bend the path back to `held_until`.

    Keyframes with anchors stay where they are, unless they are among those that are moved.
    """
    path = local_map.path()
    before = path[path.local_maps == path.local_map(keyframe_id)]
    ids = before.ids
    frames = [before.frame(number) for number in ids]
    depth = 1 / float(np.median(local_map.points_in(keyframe_id)[1].inverse_depths))
    edges = [Edge(b, a, frames[b].inverse() @ frames[a], depth) for a, b in _links(local_map, before)]
    corrected = ids >= keyframe_id
    start = [correction @ frame if moves else frame for frame, moves in zip(frames, corrected, strict=True)]
    held = corrected | (ids <= held_until) | np.isin(ids, list(local_map.anchors))
    solved = optimize_pose_graph(start, edges, held)
    number = int(before.local_maps[0])
    moved = [KeyframePoses.one(k, number, frame) for k, frame in zip(ids, solved, strict=True)]
    local_map.set_frames(KeyframePoses.join(moved))


def _links(local_map: LocalMap, keyframes: KeyframePoses) -> list[tuple[int, int]]:
    """Pairs of rows: neighbours in time, and keyframes that see many points of one host."""
    seen = local_map.seen_by(keyframes.ids)
    pairs = np.column_stack([keyframes.rows(seen.ids // IDS_PER_KEYFRAME), keyframes.rows(seen.keyframes)])
    pairs, counts = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0, return_counts=True)
    wanted = min((counts >= _MIN_SHARED_POINTS).sum(), _MAX_EDGES_PER_KEYFRAME * len(keyframes))
    strongest = pairs[np.argsort(-counts)[:wanted]]
    return sorted({(row, row + 1) for row in range(len(keyframes) - 1)} | set(map(tuple, strongest.tolist())))
