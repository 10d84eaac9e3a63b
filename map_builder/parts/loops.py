"""Telling a true loop from a look-alike: the gap that it would close must be one that drift can explain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.rigidity import PoseErrors
from map_builder.structure.model import Model
from slam_core.estimation.loops import DriftBound
from slam_core.settings import Settings


class DriftSettings(Settings):
    """How far a path may have drifted. More closes the loops of poorer paths, and lets look-alikes in."""

    posterior_sigmas: float = 20.0
    """True loops of real walks lie 3 to 9 sigmas out, as the posterior takes all errors to be independent."""
    share_of_path: float = 0.01
    """The shift allowed on top of that for errors of the lens model, as a share of the way round the loop."""
    share_of_depth: float = 0.1
    """The shift allowed for the error of the match itself, as a share of its points' depth."""
    turn_deg: float = 4.0
    log_scale: float = 0.2
    """The turn and the change of scale that are allowed on top."""


def allowed_by_motion(
    model: Model, errors: PoseErrors, matches: Sequence[PlaceMatch], settings: DriftSettings = DriftSettings()
) -> list[bool]:
    """For matches within one part, whether the path between their views can have drifted that far.

    The test is anisotropic. Scale drifts most, and moves a level walk hardly at all in height.
    """
    shared = model.covisibility().tocoo()
    shared.data = np.linalg.norm(model.centres[shared.row] - model.centres[shared.col], axis=1) + 1e-12
    graph = shared.tocsr()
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
