"""Telling a true loop from a look-alike: the gap that it would close must be one that drift can explain."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.rigidity import PoseErrors
from map_builder.parts.settings import DriftSettings
from map_builder.structure.model import Model
from slam_core.estimation.loops import DriftBound


def allowed_by_motion(
    model: Model, errors: PoseErrors, matches: Sequence[PlaceMatch], settings: DriftSettings
) -> list[bool]:
    """For matches within one part, whether the path between their views can have drifted that far.

    The test is anisotropic. Scale drifts most, and moves a level walk hardly at all in height.
    """
    first, second, _ = model.covisible_pairs()
    lengths = np.linalg.norm(model.centres[first] - model.centres[second], axis=1) + 1e-12
    graph = sparse.csr_array((lengths, (first, second)), (len(model.parts),) * 2)
    allowed = []
    for match in matches:
        path = dijkstra(graph, indices=match.first)[match.second]
        bound = _drift_bound(model, errors, match, path, settings)
        allowed.append(bound.allows(match.implied(model), model.centres[match.second]))
    return allowed


def _drift_bound(
    model: Model, errors: PoseErrors, match: PlaceMatch, path: float, settings: DriftSettings
) -> DriftBound:
    """From the draws of the second view's error relative to the first, and the length of the path."""
    first, second = match.pair
    arm = model.centres[second] - model.centres[first]
    path = path if np.isfinite(path) else float(np.linalg.norm(arm))
    drifts = errors.shifts[:, second] - errors.shifts[:, first]
    drifts -= np.cross(errors.turns[:, first], arm) + errors.log_scales[:, first, None] * arm
    margin = settings.share_of_path * path + settings.share_of_depth * match.depth
    turn_sigma = np.linalg.norm((errors.turns[:, second] - errors.turns[:, first]).std(axis=0))
    scale_sigma = (errors.log_scales[:, second] - errors.log_scales[:, first]).std()
    return DriftBound(
        settings.posterior_sigmas**2 * np.cov(drifts.T) + margin**2 * np.eye(3),
        settings.turn_deg + settings.posterior_sigmas * np.degrees(turn_sigma),
        settings.log_scale + settings.posterior_sigmas * scale_sigma,
    )
