"""How well the scale is carried across each view of a walk: a video, or photos in their order.

The scale before a view and the scale after it are tied only by points that have parallax on both sides.
A bundle adjustment's covariance trusts each of them fully, though where there are few, they are often false.
Joints are judged before guided matching, which finds matches that confirm any scale that it is given.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

from map_builder.matching.pairing import Pairs
from map_builder.parts.settings import JointSettings
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Floats, unit
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import rotate


def bridging_pairs(model: Model, walk: range, settings: JointSettings) -> Pairs:
    """The pairs of views round each joint that few tracks span. No view need be placed yet."""
    tracks = model.tracks_of(np.array(walk))
    rows = model.rows_in(tracks)
    starts = np.searchsorted(model.tracks[rows], tracks)
    first, last = (ends.reduceat(model.seen.views[rows], starts) for ends in (np.minimum, np.maximum))
    count = len(model.parts) + 1
    spanning = np.cumsum(np.bincount(first + 1, minlength=count) - np.bincount(last, minlength=count))
    thin = [view for view in walk[1:-1] if spanning[view] < settings.min_spanning_tracks]
    reach = settings.bridging_views
    return {
        pair: None
        for view in thin
        for pair in combinations(range(max(view - reach, walk[0]), min(view + reach, walk[-1]) + 1), 2)
        if pair[1] - pair[0] <= reach
    }


def cut_at_joints(model: Model, walks: Sequence[range], settings: JointSettings) -> bool:
    """Start a new part at the worst joint of each run that does not carry the scale. True if there was any.

    A run at the end of a part is left, as a camera that stands still there has no scale to lose.
    """
    sigmas = joint_sigmas(model, settings.point_sigma)
    parts = model.parts.copy()
    for walk in walks:
        for part in set(parts[walk].tolist()) - {UNPLACED}:
            views = np.intersect1d(np.flatnonzero(parts == part), walk)
            firm = np.flatnonzero(sigmas[views] < settings.max_scale_sigma)
            for before, after in pairwise(firm):
                if after > before + 1:
                    worst = before + sigmas[views[before:after]].argmax()
                    model.parts[views[worst + 1 :]] = model.parts.max() + 1
    return bool((parts != model.parts).any())


def joint_sigmas(model: Model, point_sigma: float) -> Floats:
    """For each view, the sigma of the log ratio of the scales before and after it in the views' order.

    Each point measures that ratio to its keypoints' sigma over its parallax, and to `point_sigma` at best.
    """
    rows = np.flatnonzero(model.with_depth)
    rows = rows[np.lexsort((model.seen.views[rows], model.tracks[rows]))]
    seen = model.seen[rows]
    tracks = model.tracks[rows]
    directions = unit(rotate(model.rotations[seen.views], lift(model.ideal_rays(seen))))
    before, after = (
        2 * (seen.sigmas / (np.linalg.norm(directions - directions[ends], axis=1) + 1e-9)) ** 2
        for ends in (np.searchsorted(tracks, tracks), np.searchsorted(tracks, tracks, "right") - 1)
    )
    count = len(model.parts)
    information = np.bincount(seen.views, 1 / (before + after + point_sigma**2), count)
    # A track also carries the scale across the views that it skips.
    skipping = (np.diff(tracks) == 0) / (before[:-1] + after[1:] + point_sigma**2)
    steps = np.bincount(seen.views[:-1] + 1, skipping, count + 1) - np.bincount(
        seen.views[1:], skipping, count + 1
    )
    return np.asarray(np.maximum(information + np.cumsum(steps)[:count], 1e-12) ** -0.5)
