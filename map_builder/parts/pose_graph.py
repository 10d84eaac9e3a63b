"""Spreading the error of closed loops over the path: a graph of similarities (Strasdat et al. 2010).

Each view has a pose and a scale s. An edge from i to j with the measured similarity (r, M, t) costs
    log(M^T R_i^T R_j),    (R_i^T (c_j - c_i) / s_i - t) / depth,    log(s_j / (s_i r)).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.transform import Rotation

from map_builder.parts.recognition import PlaceMatch
from map_builder.structure.model import Model
from slam_core.arrays import Floats, Ints, Table, rank_in_group
from slam_core.estimation.adjustment import Residuals, Term, Unknowns, minimize
from slam_core.geometry.transforms import skew, unrotate

_NEIGHBOURS = 4
_SIGMAS = np.array([1.0] * 3 + [1.0] * 3 + [5.0]) * 0.01
"""Of an edge on one point: its shift in depths, its turn and its scale, which is what drifts most."""
_ITERATIONS = 20
_HELD = 1e6


@dataclass(frozen=True, eq=False)
class _Edges(Table):
    first: Ints
    second: Ints
    scales: Floats
    rotations: Floats
    translations: Floats
    depths: Floats
    points: Floats


def close_loops(model: Model, loops: Sequence[PlaceMatch]) -> None:
    """Bend the parts so that the loops meet. The points are then stale, and must be triangulated again."""
    edges, count = _Edges.join([_covisibility_edges(model), *map(_loop_edge, loops)]), len(model.parts)
    held = model.fixed.copy()
    held[np.unique(model.parts, return_index=True)[1]] = True
    held[np.setdiff1d(np.arange(count), [edges.first, edges.second])] = True
    x = Unknowns(model.rotations, model.centres, np.empty((0, 3)), np.zeros(count))
    x, _ = minimize(x, [_edge_term(edges), _holding_term(np.flatnonzero(held))], _ITERATIONS)
    model.rotations[~held], model.centres[~held] = x.rotations[~held], x.centres[~held]


def _covisibility_edges(model: Model) -> _Edges:
    """Each view's best neighbours, and a spanning tree so that no part falls apart."""
    shared = model.covisibility().tocoo()
    first, second, counts = (
        column[shared.row != shared.col] for column in (shared.row, shared.col, shared.data)
    )
    tree = minimum_spanning_tree(sparse.coo_array((1 / counts, (first, second)), shared.shape)).tocoo()
    best = rank_in_group(first, -counts) < _NEIGHBOURS
    first, second = np.append(first[best], tree.row), np.append(second[best], tree.col)
    depths = model.depths()
    return _Edges(
        first,
        second,
        np.ones(len(first)),
        model.rotations[first].transpose(0, 2, 1) @ model.rotations[second],
        unrotate(model.rotations[first], model.centres[second] - model.centres[first]),
        np.nan_to_num(depths, nan=np.nanmedian(depths))[first],
        np.append(counts[best], 1 / tree.data),
    )


def _loop_edge(loop: PlaceMatch) -> _Edges:
    measured = loop.first_from_second
    row = (
        loop.first,
        loop.second,
        measured.scale,
        measured.rotation,
        measured.translation,
        loop.depth,
        len(loop.links),
    )
    return _Edges(*(np.array([value]) for value in row))


def _edge_term(edges: _Edges) -> Term:
    weights = np.sqrt(edges.points)[:, None] / _SIGMAS
    weights[:, :3] /= edges.depths[:, None]

    def term(x: Unknowns) -> Residuals:
        i, j, first_extra = edges.first, edges.second, 6 * len(x.centres)
        turns, shrink = x.rotations[i].transpose(0, 2, 1) @ x.rotations[j], np.exp(-x.extras[i])[:, None]
        shifts = shrink * unrotate(x.rotations[i], x.centres[j] - x.centres[i])
        values = np.column_stack(
            [
                shifts - edges.translations,
                Rotation.from_matrix(edges.rotations.transpose(0, 2, 1) @ turns).as_rotvec(),
                x.extras[j] - x.extras[i] - np.log(edges.scales),
            ]
        )
        by_i, by_j = np.zeros((2, len(i), 7, 7))
        by_i[:, :3, :3], by_j[:, :3, :3] = -shrink[..., None] * np.eye(3), shrink[..., None] * turns
        by_i[:, :3, 3:6], by_i[:, :3, 6] = skew(shifts), -shifts
        by_i[:, 3:6, 3:6], by_j[:, 3:6, 3:6] = -turns.transpose(0, 2, 1), np.eye(3)
        by_i[:, 6, 6], by_j[:, 6, 6] = -1, 1
        blocks = []
        for views, by_view in ((i, weights[..., None] * by_i), (j, weights[..., None] * by_j)):
            blocks += [(6 * views, by_view[..., :6]), (first_extra + views, by_view[..., 6:])]
        return Residuals(weights * values, blocks)

    return term


def _holding_term(views: Ints) -> Term:
    """Keeps every step of these views at zero."""
    stiff = np.tile(_HELD * np.eye(7), (len(views), 1, 1))
    return lambda x: Residuals(
        np.zeros((len(views), 7)), [(6 * views, stiff[..., :6]), (6 * len(x.centres) + views, stiff[..., 6:])]
    )
