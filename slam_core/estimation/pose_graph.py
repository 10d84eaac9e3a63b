"""Spreading a loop's correction over the path that drifted: a Sim(3) pose graph (Strasdat et al. 2010).

Each view has a similarity S, `frame_from_view`. An edge with the measured `first_from_second` M costs
log(M S_second^-1 S_first), weighted by its sigmas. g2o solves it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import g2opy
import numpy as np

from slam_core.arrays import Mask
from slam_core.geometry.transforms import Similarity, nearest_rotation

_ITERATIONS = 20


@dataclass(frozen=True)
class Edge:
    first: int
    second: int
    first_from_second: Similarity
    shift_sigma: float
    """In the first view's units of length."""
    turn_sigma: float = 1.0
    """In radians. Only the ratios of all sigmas matter."""
    log_scale_sigma: float = 1.0


def optimize_pose_graph(frames: Sequence[Similarity], edges: Sequence[Edge], held: Mask) -> list[Similarity]:
    """The views' similarities that fit the edges best. `held` views, and those with no edge, stay."""
    edges = [edge for edge in edges if not (held[edge.first] and held[edge.second])]
    if not edges:
        return list(frames)
    # g2o damps shifts and turns alike, so lengths are put in a unit that makes their sigmas equal.
    unit = float(np.median([edge.shift_sigma / edge.turn_sigma for edge in edges]))
    optimizer = g2opy.SparseOptimizer()
    solver = g2opy.BlockSolverSim3(g2opy.LinearSolverEigenSim3())
    optimizer.set_algorithm(g2opy.OptimizationAlgorithmLevenberg(solver))
    for number, frame in enumerate(frames):
        vertex = g2opy.VertexSim3Expmap()
        vertex.set_id(number)
        vertex.set_estimate(_to_g2o(frame.inverse(), unit))
        vertex.set_fixed(bool(held[number]))
        optimizer.add_vertex(vertex)
    for edge in edges:
        sigmas = np.repeat([edge.turn_sigma, edge.shift_sigma / unit, edge.log_scale_sigma], [3, 3, 1])
        link = g2opy.EdgeSim3()
        link.set_vertex(0, optimizer.vertex(edge.second))
        link.set_vertex(1, optimizer.vertex(edge.first))
        link.set_measurement(_to_g2o(edge.first_from_second, unit))
        link.set_information(np.diag(sigmas**-2))
        optimizer.add_edge(link)
    optimizer.initialize_optimization()
    optimizer.optimize(_ITERATIONS)
    return [
        frame if held[number] else _from_g2o(optimizer.vertex(number).estimate(), unit).inverse()
        for number, frame in enumerate(frames)
    ]


def _to_g2o(transform: Similarity, unit: float) -> g2opy.Sim3:
    return g2opy.Sim3(np.asfortranarray(transform.rotation), transform.translation / unit, transform.scale)


def _from_g2o(transform: g2opy.Sim3, unit: float) -> Similarity:
    rotation = nearest_rotation(np.array(transform.rotation().matrix()))
    return Similarity(float(transform.scale()), rotation, unit * np.array(transform.translation()))
