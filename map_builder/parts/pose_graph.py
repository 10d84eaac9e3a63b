"""Bending a reconstruction until its loops meet, by a pose graph over the views that share points."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from map_builder.parts.recognition import PlaceMatch
from map_builder.structure.model import Model
from slam_core.arrays import rank_in_group
from slam_core.estimation.pose_graph import Edge, optimize_pose_graph
from slam_core.geometry.transforms import Similarity

_NEIGHBOURS = 4  # Edges from each view, to those that share most points with it.
_SCALE_SIGMA_GAIN = 5.0  # An edge's sigma of log scale, over its sigma of rotation in radians.


def close_loops(model: Model, loops: Sequence[PlaceMatch]) -> None:
    """Bend the parts so that the loops meet. The points are then stale, and must be triangulated again."""
    frames = [Similarity(1.0, *pose) for pose in zip(model.rotations, model.centres, strict=True)]
    edges = _covisibility_edges(model, frames)
    edges += [_edge(*loop.pair, loop.first_from_second, loop.depth, len(loop.links)) for loop in loops]
    held = model.fixed.copy()
    held[np.unique(model.parts, return_index=True)[1]] = True
    solved = optimize_pose_graph(frames, edges, held)
    model.rotations[:] = [frame.rotation for frame in solved]
    model.centres[:] = [frame.translation for frame in solved]


def _covisibility_edges(model: Model, frames: Sequence[Similarity]) -> list[Edge]:
    """Each view's best neighbours, and a spanning tree so that no part falls apart."""
    first, second, counts = model.covisible_pairs()
    tree = minimum_spanning_tree(sparse.coo_array((1 / counts, (first, second)), (len(frames),) * 2)).tocoo()
    best = rank_in_group(first, -counts) < _NEIGHBOURS
    pairs = [*zip(first[best], second[best], counts[best], strict=True)]
    pairs += zip(tree.row, tree.col, 1 / tree.data, strict=True)
    depths = model.depths()
    depths = np.nan_to_num(depths, nan=np.nanmedian(depths))
    return [_edge(a, b, frames[a].inverse() @ frames[b], depths[a], float(count)) for a, b, count in pairs]


def _edge(first: int, second: int, first_from_second: Similarity, depth: float, points: float) -> Edge:
    """An edge whose sigmas fall with the square root of the number of points, which lie at `depth`."""
    sigma = points**-0.5
    return Edge(first, second, first_from_second, sigma * depth, sigma, _SCALE_SIGMA_GAIN * sigma)
