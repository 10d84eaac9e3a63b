"""Splitting a reconstruction where its views are not rigidly tied, scale included.

Errors of all poses are drawn from the bundle adjustment's posterior. Each view measures the scale round it
by its baseline to a partner. Two views that share points are tied if, over the draws, the ratio of their
baselines and the turn between them hardly vary. The parts are the connected components of those ties.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from map_builder.parts.continuity import CameraPath, ContinuitySettings
from map_builder.posing.video.incremental import MIN_PART_VIEWS
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.geometry.transforms import rotate

_DRAWS = 48
_TRACKS = 300
_MIN_SHARED, _MIN_INLIERS = 8, 20
_SUSPECT_FIRMNESS = 3.0
_AMPLE_BASELINE = 0.1  # Of the depth.
_MAX_SCALE_SIGMA, _MAX_TURN_SIGMA = 0.05, np.radians(0.7)
"""As the posterior has them. It takes every error as independent, so true ones are several times larger."""


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """Draws (draws, views, ...) of every view's error, along the axes of its part."""

    shifts: Floats
    turns: Floats
    log_scales: Floats

    @staticmethod
    def of(model: Model, seed: int) -> PoseErrors:
        tracks, bundle = model.bundle(model.placed, free_lenses=True, max_tracks=_TRACKS)
        own = np.zeros((_DRAWS, len(model.parts), 6))
        if len(tracks) and len(bundle.free_views):
            own[:, bundle.free_views] = bundle.sample(model.estimate(tracks), _DRAWS, seed)
        shifts, turns = rotate(model.rotations, own[..., :3]), rotate(model.rotations, own[..., 3:])
        partners = _partners(model)
        baselines = model.centres[partners] - model.centres
        stretches = ((shifts[:, partners] - shifts) * baselines).sum(axis=2)
        with np.errstate(invalid="ignore"):
            return PoseErrors(
                shifts, turns, np.where(model.fixed, 0.0, stretches / (baselines**2).sum(axis=1))
            )


def split_parts(model: Model, errors: PoseErrors, videos: Sequence[range] = ()) -> bool:
    """Number the parts anew, the largest first, and unplace views that no part holds. True if any changed.

    Across what looks like a jump or a break in scale along a video, a tie must be much firmer.
    """
    first, second = _covisible_pairs(model)[:2]
    scale_sigmas = (errors.log_scales[:, first] - errors.log_scales[:, second]).std(axis=0)
    turn_sigmas = np.sqrt((errors.turns[:, first] - errors.turns[:, second]).var(axis=0).sum(axis=1))
    doubts = np.cumsum(_suspect_steps(model, videos))
    firmness = np.where(doubts[first] == doubts[second], 1, _SUSPECT_FIRMNESS)
    supported = np.bincount(model.seen.views[model.inliers], minlength=len(model.parts)) >= _MIN_INLIERS
    tied = (
        (firmness * scale_sigmas < _MAX_SCALE_SIGMA)
        & (turn_sigmas < _MAX_TURN_SIGMA)
        & supported[first]
        & supported[second]
    )
    fixed = np.flatnonzero(model.fixed)
    ends = np.append(first[tied], fixed[:-1]), np.append(second[tied], fixed[1:])
    groups = connected_components(
        sparse.coo_array((np.ones(len(ends[0])), ends), (len(model.parts),) * 2), False
    )[1]
    sizes = np.bincount(groups)
    sizes[groups[fixed]] += len(groups)
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    before, model.parts = model.parts, np.where(sizes[groups] >= MIN_PART_VIEWS, ranks[groups], UNPLACED)
    return (
        len(set(zip(before, model.parts, strict=True))) > len(set(before))
        or len(model.placed) < (before >= 0).sum()
    )


def _suspect_steps(model: Model, videos: Sequence[range]) -> Mask:
    """Marks each view that its part's path reaches by a jump, or across a break in scale."""
    suspect, depths = np.zeros(len(model.parts), bool), model.depths()
    for video in videos:
        for part in set(model.parts[video].tolist()) - {UNPLACED}:
            views = np.intersect1d(model.views_in(part), video)
            times_s = np.array([model.keypoints.images[view].time_s for view in views])
            path = CameraPath(times_s, model.centres[views], depths[views])
            suspect[views[1:]] = path.jumps(ContinuitySettings()) | path.scale_breaks(ContinuitySettings())
    return suspect


def _covisible_pairs(model: Model) -> tuple[Ints, Ints, Floats]:
    """Both orders of every pair of views that share enough points of known depth, and how many."""
    shared = model.covisibility(model.inliers & model.points.has_depth[model.tracks]).tocoo()
    kept = (shared.data >= _MIN_SHARED) & (shared.row != shared.col)
    return shared.row[kept], shared.col[kept], shared.data[kept]


def _partners(model: Model) -> Ints:
    """For each view, the one with which it best measures depth. Itself if there is none."""
    first, second, shared = _covisible_pairs(model)
    baselines = np.linalg.norm(model.centres[first] - model.centres[second], axis=1) / model.depths()[first]
    best = best_per_group(first, -np.sqrt(shared) * np.minimum(baselines, _AMPLE_BASELINE))
    partners = np.arange(len(model.parts))
    partners[first[best]] = second[best]
    return partners
