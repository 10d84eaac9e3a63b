"""Merging two parts that show the same place. No path lies between them, so the images alone must decide."""

from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.parts.recognition import PlaceMatch
from map_builder.parts.settings import MergeSettings
from map_builder.structure.model import Model
from slam_core.arrays import Ints
from slam_core.estimation.loops import DriftBound
from slam_core.geometry.transforms import Similarity

_HYPOTHESES = 30  # At most this many matches are tried as the transform, most of them the strongest.
_BEST_MATCHES = 3  # The share of matched points is the mean over this many.
_SPEED_VIEWS = 6  # The camera's speed at a gap is the fastest step within this many views.


class _Speed(IntEnum):
    """What a video's speed says of a merge. It indexes the settings' shares."""

    SUPPORTS = 0
    SAYS_NOTHING = 1
    CONTRADICTS = 2


def merge_parts(
    model: Model, matches: Sequence[PlaceMatch], kind: Kind, videos: Sequence[range], settings: MergeSettings
) -> list[PlaceMatch]:
    """Move parts into the frames of others where `matches` warrant it, and return the matches used.

    A part moves at most once in a call, and never onto one that has moved.
    """
    between: dict[tuple[int, int], list[PlaceMatch]] = defaultdict(list)
    for match in matches:
        between[model.parts[match.first], model.parts[match.second]].append(match)
    shares = settings.learned_shares if kind is Kind.LEARNED else settings.sift_shares
    used: list[PlaceMatch] = []
    touched: set[int] = set()
    for (kept, moved), group in sorted(between.items(), key=lambda item: -_inliers(item[1])):
        if touched & {kept, moved} or not (agreeing := consensus(model, group, settings)):
            continue
        kept_from_moved = agreeing[0].implied(model)
        views = model.views_in(moved)
        speed = _speed_verdict(
            model, videos, model.views_in(kept), views, kept_from_moved, agreeing[0].depth, settings
        )
        if matched_share(agreeing, group) >= shares[speed]:
            model.move(views, kept_from_moved)
            model.parts[views] = kept
            used += agreeing
            touched.add(moved)
    return used


def matched_share(agreeing: Sequence[PlaceMatch], group: Sequence[PlaceMatch]) -> float:
    """The share of the points in view that the best of these matches explain.

    It is less if others in their group disagree, which suggests a place that repeats.
    """
    best = sorted((match.share for match in agreeing), reverse=True)[:_BEST_MATCHES]
    return float(np.mean(best)) * len(agreeing) / len(group)


def _inliers(matches: Sequence[PlaceMatch]) -> int:
    return sum(len(match.links) for match in matches)


def consensus(model: Model, matches: list[PlaceMatch], settings: MergeSettings) -> list[PlaceMatch]:
    """The matches that agree on the best supported transform, led by the one that gives it.

    Empty unless two or more agree, with enough inliers and clearly more than any other transform has.
    """
    matches = sorted(matches, key=lambda match: -len(match.links))
    implied = [match.implied(model) for match in matches]

    def agrees(hypothesis: int, other: int) -> bool:
        match = matches[other]
        distance = np.linalg.norm(model.centres[match.first] - model.centres[matches[hypothesis].first])
        shift = settings.tolerance_of_distance * distance + settings.tolerance_of_depth * match.depth
        bound = DriftBound(shift**2 * np.eye(3), settings.tolerance_deg, settings.tolerance_log_scale)
        centre = implied[other].apply(model.centres[match.second])
        return bound.allows(implied[hypothesis] @ implied[other].inverse(), centre)

    hypotheses = np.unique(np.geomspace(1, len(matches), _HYPOTHESES).astype(int)) - 1
    support = np.array([[agrees(row, other) for other in range(len(matches))] for row in hypotheses])
    inliers = np.array([len(match.links) for match in matches])
    best = int((support @ inliers).argmax())
    agreeing = [hypotheses[best], *(row for row in np.flatnonzero(support[best]) if row != hypotheses[best])]
    rival = ((support & ~support[best])[~support[best, hypotheses]] @ inliers).max(initial=0)
    needed = max(settings.min_inliers, settings.lead_over_rival * rival)
    is_clear = len(agreeing) >= 2 and inliers[agreeing].sum() >= needed
    return [matches[row] for row in agreeing] if is_clear else []


def _speed_verdict(
    model: Model,
    videos: Sequence[range],
    kept: Ints,
    moved: Ints,
    kept_from_moved: Similarity,
    depth: float,
    settings: MergeSettings,
) -> _Speed:
    """Compare each step that a video would take from one part to the other with its speed nearby.

    A step beyond the camera's reach contradicts the merge. A step within it supports the merge if that
    reach is under twice the scene's depth, since no other place can then be meant.
    """
    verdicts = set()
    centres = model.centres.copy()
    centres[moved] = kept_from_moved.apply(centres[moved])
    for video in videos:
        views = np.intersect1d(np.append(kept, moved), video)
        gaps_s = np.diff([model.keypoints.images[view].time_s for view in views])
        steps = np.linalg.norm(np.diff(centres[views], axis=0), axis=1)
        crosses = np.diff(np.isin(views, moved))
        for step in np.flatnonzero(crosses):
            near = (np.abs(np.arange(len(steps)) - step) <= _SPEED_VIEWS) & ~crosses
            reach = settings.speed_margin * np.max((steps / gaps_s)[near], initial=0) * gaps_s[step]
            if steps[step] > reach + 0.1 * depth:
                return _Speed.CONTRADICTS
            verdicts.add(_Speed.SUPPORTS if reach < 2 * depth else _Speed.SAYS_NOTHING)
    return min(verdicts, default=_Speed.SAYS_NOTHING)
