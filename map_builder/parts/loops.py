"""Telling a true loop from a look-alike: the gap that it would close must be one that drift can explain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.rigidity import PoseErrors
from map_builder.structure.model import Model
from slam_core.geometry.transforms import Rigid

_POSTERIOR_SIGMAS = 20.0
"""True loops of real walks lie 3 to 9 sigmas out, as the posterior takes all errors to be independent."""
_OF_PATH, _OF_DEPTH, _TURN_DEG, _LOG_SCALE = 0.01, 0.1, 4.0, 0.2
"""What is allowed on top: for errors of the lens model, and of the match itself."""


def allowed_by_motion(model: Model, errors: PoseErrors, matches: Sequence[PlaceMatch]) -> list[bool]:
    """For matches within one part, whether the path between their views can have drifted that far.

    The test is anisotropic. Scale drifts most, and moves a level walk hardly at all in height.
    """
    shared = model.covisibility().tocoo()
    shared.data = np.linalg.norm(model.centres[shared.row] - model.centres[shared.col], axis=1) + 1e-12
    graph = shared.tocsr()
    return [
        _is_drift(model, errors, match, dijkstra(graph, indices=match.first)[match.second])
        for match in matches
    ]


def _is_drift(model: Model, errors: PoseErrors, match: PlaceMatch, path: float) -> bool:
    first, second, correction = match.first, match.second, match.implied(model)
    arm = model.centres[second] - model.centres[first]
    path = path if np.isfinite(path) else float(np.linalg.norm(arm))
    gap = correction.apply(model.centres[second]) - model.centres[second]
    drifts = errors.shifts[:, second] - errors.shifts[:, first]
    drifts -= np.cross(errors.turns[:, first], arm) + errors.log_scales[:, first, None] * arm
    allowed = _POSTERIOR_SIGMAS**2 * np.cov(drifts.T) + (
        _OF_PATH * path + _OF_DEPTH * match.depth
    ) ** 2 * np.eye(3)
    turn_sigma_deg = np.degrees(
        np.linalg.norm((errors.turns[:, second] - errors.turns[:, first]).std(axis=0))
    )
    scale_sigma = (errors.log_scales[:, second] - errors.log_scales[:, first]).std()
    return bool(
        np.isfinite(allowed).all()
        and gap @ np.linalg.solve(allowed, gap) < 1
        and Rigid(correction.rotation).angle_deg < _TURN_DEG + _POSTERIOR_SIGMAS * turn_sigma_deg
        and abs(np.log(correction.scale)) < _LOG_SCALE + _POSTERIOR_SIGMAS * scale_sigma
    )
