"""Spreading a correction over the path that drifted: a graph of similarities (Strasdat et al. 2010)."""

import g2opy
import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.sparse_map import IDS_PER_KEYFRAME, KeyframePoses
from slam_core.arrays import Ints
from slam_core.geometry.transforms import Similarity, nearest_rotation

_MIN_SHARED_POINTS = 25
_MAX_EDGES_PER_KEYFRAME = 4
_ITERATIONS = 15


def optimize_pose_graph(local_map: LocalMap, keyframe_id: int, correction: Similarity, held: Ints) -> None:
    """Move this keyframe and all later ones by `correction`, while the `held` ones stay."""
    ids = local_map.siblings(keyframe_id)
    before = local_map.keyframes[local_map.keyframes.rows(ids)]
    # g2o weighs shifts and turns alike, so lengths are taken in units of the scene's depth.
    graph_from_local = Similarity(float(np.median(local_map.points_in(keyframe_id)[1].inverse_depths)))
    frames = [graph_from_local @ before.frame(k) @ graph_from_local.inverse() for k in ids]
    moved = graph_from_local @ correction @ graph_from_local.inverse()
    optimizer = g2opy.SparseOptimizer()
    optimizer.set_algorithm(
        g2opy.OptimizationAlgorithmLevenberg(g2opy.BlockSolverSim3(g2opy.LinearSolverEigenSim3()))
    )
    for row, (number, frame) in enumerate(zip(ids, frames, strict=True)):
        vertex = g2opy.VertexSim3Expmap()
        vertex.set_id(row)
        vertex.set_estimate(_to_g2o((moved @ frame if number >= keyframe_id else frame).inverse()))
        vertex.set_fixed(bool(number >= keyframe_id or number in held))
        optimizer.add_vertex(vertex)
    for first, second in _links(local_map, before, keyframe_id, held):
        edge = g2opy.EdgeSim3()
        edge.set_vertex(0, optimizer.vertex(first))
        edge.set_vertex(1, optimizer.vertex(second))
        edge.set_measurement(_to_g2o(frames[second].inverse() @ frames[first]))
        edge.set_information(np.eye(7))
        optimizer.add_edge(edge)
    if optimizer.initialize_optimization() and optimizer.active_vertices():
        optimizer.optimize(_ITERATIONS)
    solved = (_from_g2o(optimizer.vertex(row).estimate()).inverse() for row in range(len(ids)))
    local_map.set_frames(
        KeyframePoses.join(
            [
                KeyframePoses.one(
                    number, int(before.local_maps[0]), graph_from_local.inverse() @ frame @ graph_from_local
                )
                for number, frame in zip(ids, solved, strict=True)
            ]
        )
    )


def _links(
    local_map: LocalMap, keyframes: KeyframePoses, keyframe_id: int, held: Ints
) -> list[tuple[int, int]]:
    """Rows of neighbours in time, and of keyframes that see many points of one host."""
    seen = local_map.seen_by(keyframes.ids)
    pairs = np.column_stack([keyframes.rows(seen.ids // IDS_PER_KEYFRAME), keyframes.rows(seen.keyframes)])
    pairs, counts = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0, return_counts=True)
    wanted = min((counts >= _MIN_SHARED_POINTS).sum(), _MAX_EDGES_PER_KEYFRAME * len(keyframes))
    strongest = pairs[np.argsort(-counts)[:wanted]]
    links = {(row, row + 1) for row in range(len(keyframes) - 1)} | set(map(tuple, strongest.tolist()))
    free = (keyframes.ids < keyframe_id) & ~np.isin(keyframes.ids, held)
    return sorted(link for link in links if free[list(link)].any())


def _to_g2o(transform: Similarity) -> g2opy.Sim3:
    return g2opy.Sim3(np.asfortranarray(transform.rotation), np.array(transform.translation), transform.scale)


def _from_g2o(transform: g2opy.Sim3) -> Similarity:
    rotation = nearest_rotation(np.array(transform.rotation().matrix()))
    return Similarity(float(transform.scale()), rotation, np.array(transform.translation()))
