"""Closing loops, and telling them from look-alikes.

A match is a loop if drift explains the gap that it would close. Many strong matches that agree with each
other and not with the path may mean that the path is wrong, so that case is solved both ways.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from map_builder.matching.keypoints import Kind
from map_builder.matching.pairing import Pair
from map_builder.parts.merging import consensus, matched_share
from map_builder.parts.recognition import PlaceMatch, match_places
from map_builder.parts.rigidity import PoseErrors
from map_builder.parts.settings import DriftSettings, PartSettings
from map_builder.structure.model import INLIER_SIGMAS, Model
from slam_core.arrays import Ints
from slam_core.estimation.loops import DriftBound
from slam_core.estimation.losses import cauchy_cost

Fuse = Callable[[Model, Sequence[PlaceMatch]], None]
"""Bends a model until the matches meet, joins their tracks, and adjusts it."""

_ROUNDS = 3  # Each closed loop corrects the path, so the rejected matches are judged again.
_ITERATIONS = 8
_TRACKS = 300  # Of each view. With both, the open path is adjusted as thoroughly as the closed one.


@dataclass
class Loops:
    """Pairs of views that matched across time."""

    closed: list[Pair] = field(default_factory=list)
    look_alikes: list[Pair] = field(default_factory=list)
    """The motion contradicts these, so they were not used."""
    open: list[tuple[str, str]] = field(default_factory=list)
    """The names of two views for each strong look-alike. It may be a true loop round a wrong path."""

    def close(
        self, model: Model, pairs: Sequence[Pair], fuse: Fuse, settings: PartSettings, seed: int
    ) -> None:
        """Match these pairs of views, and fuse those that are loops."""
        self.open = []
        self.look_alikes = []
        for _ in range(_ROUNDS):
            if not (matches := match_places(model, pairs, Kind.CLASSICAL, seed)):
                return
            allowed = allowed_by_motion(model, PoseErrors.of(model, seed), matches, settings.drift)
            if loops := list(compress(matches, allowed)):
                fuse(model, loops)
            else:
                loops = self._contest(model, matches, fuse, settings)
            pairs = [match.pair for match in matches if match not in loops]
            self.closed += [match.pair for match in loops]
            self.look_alikes = pairs
            if not loops:
                return

    def _contest(
        self, model: Model, rejected: list[PlaceMatch], fuse: Fuse, settings: PartSettings
    ) -> list[PlaceMatch]:
        """Close the strongest rejected loop if the path can bend to it, and return its matches.

        Bending must cost less than the matches would as outliers, times the share of the view that matched.
        The lens is free both ways, as a wrong one is what most often keeps a loop open.
        """
        agreeing = consensus(model, rejected, settings.merge)
        if not agreeing or (share := matched_share(agreeing, agreeing)) < settings.drift.contesting_share:
            return []
        views = model.views_in(model.parts[agreeing[0].first])
        closed = model.copy()
        closed.lenses = closed.lenses.doubted(np.unique(model.lens_of[views[~model.fixed[views]]]))
        unclosed = closed.copy()
        unclosed.adjust(views, _ITERATIONS, free_lenses=True, max_tracks=_TRACKS)
        fuse(closed, agreeing)
        matched = len(np.unique(np.vstack([match.links for match in agreeing])))
        if bending_cost(unclosed, closed, views) < share * cauchy_cost(np.full(matched, INLIER_SIGMAS**2)):
            model.take(closed)
            return agreeing
        first, second = (model.keypoints.images[view].name for view in agreeing[0].pair)
        self.open.append((first, second))
        return []


def bending_cost(model: Model, bent: Model, views: Ints) -> float:
    """How much worse a model's own tracks fit under another's poses and lenses."""
    costs = []
    for posed in (bent, model):
        trial = model.copy()
        trial.rotations, trial.centres, trial.lenses = posed.rotations, posed.centres, posed.lenses
        trial.triangulate(trial.tracks_of(views))
        costs.append(trial.cost(views))
    return costs[0] - costs[1]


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
