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
from map_builder.parts.settings import SplitSettings
from map_builder.structure.model import MIN_PART_VIEWS, UNPLACED, Model
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.geometry.transforms import rotate

_DRAWS = 48  # Enough to estimate a sigma to a tenth of itself.
_TRACKS = 300  # Of each view, in the adjustment whose posterior is sampled.
_AMPLE_BASELINE = 0.1  # Of the depth. A wider baseline makes a view no better a partner.
_MIN_SHARED = 8  # Views that share fewer points of known depth are neither partners nor tied.


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """Samples of each view's error in position, rotation and local scale, as arrays (draws, views, ...)."""

    shifts: Floats
    turns: Floats
    log_scales: Floats

    @staticmethod
    def of(model: Model, seed: int) -> PoseErrors:
        tracks, bundle = model.bundle(model.placed, free_lenses=True, max_tracks=_TRACKS)
        own = np.zeros((_DRAWS, len(model.parts), 6))
        if len(tracks) and len(bundle.free_views):
            own[:, bundle.free_views] = bundle.sample(model.estimate(tracks), _DRAWS, seed)
        shifts = rotate(model.rotations, own[..., :3])
        turns = rotate(model.rotations, own[..., 3:])
        partners = _partners(model)
        baselines = model.centres[partners] - model.centres
        stretches = ((shifts[:, partners] - shifts) * baselines).sum(axis=2)
        with np.errstate(invalid="ignore"):
            log_scales = np.where(model.fixed, 0.0, stretches / (baselines**2).sum(axis=1))
        return PoseErrors(shifts, turns, log_scales)


def split_parts(model: Model, errors: PoseErrors, videos: Sequence[range], settings: SplitSettings) -> bool:
    """Number the parts anew, the largest first, and unplace views that no part holds. True if any changed.

    Across what looks like a jump or a break in scale along a video, the scale's sigma must be much smaller.
    """
    first, second = _covisible_pairs(model)[:2]
    scale_sigmas = (errors.log_scales[:, first] - errors.log_scales[:, second]).std(axis=0)
    turn_sigmas = np.sqrt((errors.turns[:, first] - errors.turns[:, second]).var(axis=0).sum(axis=1))
    stretches = np.cumsum(_discontinuities(model, videos, settings.continuity))
    scale_sigmas[stretches[first] != stretches[second]] *= settings.discontinuity_gain
    inliers = np.bincount(model.seen.views[model.inliers], minlength=len(model.parts))
    tied = (
        (scale_sigmas < settings.max_scale_sigma)
        & (np.degrees(turn_sigmas) < settings.max_turn_sigma_deg)
        & (np.minimum(inliers[first], inliers[second]) >= settings.min_view_inliers)
    )
    fixed = np.flatnonzero(model.fixed)
    ends = np.append(first[tied], fixed[:-1]), np.append(second[tied], fixed[1:])
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (len(model.parts),) * 2)
    groups = connected_components(graph, directed=False)[1]
    sizes = np.bincount(groups)
    sizes[groups[fixed]] += len(groups)  # The existing map stays the first part.
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    before = model.parts
    model.parts = np.where(sizes[groups] >= MIN_PART_VIEWS, ranks[groups], UNPLACED)
    was_split = len(set(zip(before, model.parts, strict=True))) > len(set(before))
    return bool(was_split or len(model.placed) < (before != UNPLACED).sum())


def _discontinuities(model: Model, videos: Sequence[range], settings: ContinuitySettings) -> Mask:
    """Marks each view that its part's path reaches by a jump, or across a break in scale."""
    suspect = np.zeros(len(model.parts), bool)
    depths = model.depths()
    for video in videos:
        for part in set(model.parts[video].tolist()) - {UNPLACED}:
            views = np.intersect1d(model.views_in(part), video)
            times_s = np.array([model.keypoints.images[view].time_s for view in views])
            path = CameraPath(times_s, model.centres[views], depths[views])
            suspect[views[1:]] = path.jumps(settings) | path.scale_breaks(settings)
    return suspect


def _covisible_pairs(model: Model) -> tuple[Ints, Ints, Floats]:
    """Both orders of every pair of views that share enough points of known depth, and how many."""
    first, second, counts = model.covisible_pairs(model.with_depth)
    kept = counts >= _MIN_SHARED
    return first[kept], second[kept], counts[kept]


def _partners(model: Model) -> Ints:
    """For each view, another with many shared points and a wide baseline. Itself if there is none."""
    first, second, shared = _covisible_pairs(model)
    baselines = np.linalg.norm(model.centres[first] - model.centres[second], axis=1) / model.depths()[first]
    best = best_per_group(first, -np.sqrt(shared) * np.minimum(baselines, _AMPLE_BASELINE))
    partners = np.arange(len(model.parts))
    partners[first[best]] = second[best]
    return partners
