"""Joining two parts that show the same place. No path lies between them, so the images must be convincing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.parts.recognition import PlaceMatch
from map_builder.structure.model import Model
from slam_core.arrays import Ints
from slam_core.geometry.transforms import Rigid, Similarity

_MIN_INLIERS, _CLEAR_LEAD = 60, 1.5
_HYPOTHESES, _BEST = 30, 3
_OF_DISTANCE, _OF_DEPTH, _TURN_DEG, _LOG_SCALE = 0.15, 0.25, 15.0, 0.4
"""How far two matches between the same parts may disagree, as each part has drifted in itself."""
_MIN_SHARES = {Kind.CLASSICAL: (0.05, 0.15, 0.25), Kind.LEARNED: (0.1, 0.21, np.inf)}
"""Of the points in view that match: if the motion bears the join out, says nothing, or contradicts it.

Two floors of one staircase reach 0.13 with SIFT, and the two ends of true loops 0.2 to 0.35. With learned
features those floors reach 0.18, and night walks in the day's map 0.24 to 0.33.
"""
_SPEED_MARGIN, _PACE_VIEWS = 3.0, 6


def merge_parts(
    model: Model, matches: Sequence[PlaceMatch], kind: Kind, videos: Sequence[range]
) -> list[PlaceMatch]:
    """Move parts into the frames of others where `matches` warrant it, and return the matches used.

    A part moves at most once in a call, and never onto one that has moved.
    """
    between: dict[tuple[int, int], list[PlaceMatch]] = defaultdict(list)
    for match in matches:
        between[model.parts[match.first], model.parts[match.second]].append(match)
    used, touched = list[PlaceMatch](), set[int]()
    for (kept, moved), group in sorted(between.items(), key=lambda item: -_inliers(item[1])):
        if touched & {kept, moved} or not (agreeing := _consensus(model, group)):
            continue
        kept_from_moved, views = agreeing[0].implied(model), model.views_in(moved)
        share = np.mean(sorted((match.share for match in agreeing), reverse=True)[:_BEST])
        share *= len(agreeing) / len(group)  # Matches that point elsewhere show a place that repeats.
        verdict = _motion_verdict(
            model, videos, model.views_in(kept), views, kept_from_moved, agreeing[0].depth
        )
        if share >= _MIN_SHARES[kind][verdict]:
            model.move(views, kept_from_moved)
            model.parts[views] = kept
            used += agreeing
            touched.add(moved)
    return used


def _inliers(matches: Sequence[PlaceMatch]) -> int:
    return sum(len(match.links) for match in matches)


def _consensus(model: Model, matches: list[PlaceMatch]) -> list[PlaceMatch]:
    """The matches that agree with the best supported one, which comes first. None if it has a rival."""
    matches = sorted(matches, key=lambda match: -len(match.links))
    implied = [match.implied(model) for match in matches]

    def agrees(hypothesis: int, other: int) -> bool:
        centre = model.centres[matches[other].second]
        distance = np.linalg.norm(
            model.centres[matches[other].first] - model.centres[matches[hypothesis].first]
        )
        gap = np.linalg.norm(implied[hypothesis].apply(centre) - implied[other].apply(centre))
        return bool(
            gap < _OF_DISTANCE * distance + _OF_DEPTH * matches[other].depth
            and Rigid(implied[hypothesis].rotation.T @ implied[other].rotation).angle_deg < _TURN_DEG
            and abs(np.log(implied[hypothesis].scale / implied[other].scale)) < _LOG_SCALE
        )

    hypotheses = np.unique(np.geomspace(1, len(matches), _HYPOTHESES).astype(int)) - 1
    support = np.array([[agrees(row, other) for other in range(len(matches))] for row in hypotheses])
    inliers = np.array([len(match.links) for match in matches])
    best = int((support @ inliers).argmax())
    agreeing = [hypotheses[best], *(row for row in np.flatnonzero(support[best]) if row != hypotheses[best])]
    rival = ((support & ~support[best])[~support[best, hypotheses]] @ inliers).max(initial=0)
    is_clear = len(agreeing) >= 2 and inliers[agreeing].sum() >= max(_MIN_INLIERS, _CLEAR_LEAD * rival)
    return [matches[row] for row in agreeing] if is_clear else []


def _motion_verdict(
    model: Model, videos: Sequence[range], kept: Ints, moved: Ints, kept_from_moved: Similarity, depth: float
) -> int:
    """0 if a video's pace bears the join out, 2 if the camera could not have moved so fast, and else 1."""
    verdicts, centres = set(), model.centres.copy()
    centres[moved] = kept_from_moved.apply(centres[moved])
    for video in videos:
        views = np.intersect1d(np.append(kept, moved), video)
        times_s = np.array([model.keypoints.images[view].time_s for view in views])
        steps = np.linalg.norm(np.diff(centres[views], axis=0), axis=1)
        crosses = np.diff(np.isin(views, moved))
        for step in np.flatnonzero(crosses):
            near = (np.abs(np.arange(len(steps)) - step) <= _PACE_VIEWS) & ~crosses
            reach = (
                _SPEED_MARGIN * np.max((steps / np.diff(times_s))[near], initial=0) * np.diff(times_s)[step]
            )
            verdicts.add(2 if steps[step] > reach + 0.1 * depth else 0 if reach < 2 * depth else 1)
    return 2 if 2 in verdicts else min(verdicts, default=1)
