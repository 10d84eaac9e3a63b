"""Deciding whether the best pose hypothesis may be given as a fix.

An inlier count alone is not enough. A pose must rest on enough descriptor matches, be well constrained by
them, match what the map says should be visible, and clearly outscore every pose elsewhere. The rest of the
search sees these tests only through a `Verdict`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loc_server.search.matching.matches import Matches
from loc_server.search.pose import image_regions, independence
from loc_server.search.retrieval.atlas import SliceKey
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, PoseSigmas

_SAME_PLACE_DEPTHS = 0.1
"""Two poses are at one place if they are within a tenth of the scene's depth of each other."""
_COPY_SHARE = 0.2
"""A rival that shares more of its inliers with the best pose sees the same place, and not a copy of it."""
_MAX_HINT_SIGMA_M = 10.0
_HINT_SIGMAS = 3.0
"""The place filter's position excludes poses beyond 3 sigmas (15 m at least), if its sigma is under 10 m."""
_REGION_FEATURES = 8
"""An image region with fewer features, or fewer map points, says little about whether the place is right."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A world-from-camera pose of the query, and the evidence for it."""

    key: SliceKey
    pose: Rigid
    focal_factor: float
    """The focal length that the pose was found with, over the query's."""
    inliers: Matches
    """All matches that fit the pose, including those of guided matching."""
    support: float
    """The total weight of the inliers that descriptors found with no help from the pose."""
    worst_case_sigmas: PoseSigmas
    """The pose's sigmas without its most influential inliers, which may be false."""
    explained: float
    """The share of the image that matches where the map says that it should. See `explained_share`."""
    guided: Matches = field(default_factory=Matches.none)
    """The SIFT matches of guided matching, kept for when learned features examine the pose again."""

    @cached_property
    def score(self) -> float:
        """What ranks hypotheses: the effective inlier count, times the root of the explained share."""
        return float(independence(self.inliers.rays).sum() * np.sqrt(max(self.explained, 0.01)))

    def merged_with(self, others: Sequence[Hypothesis]) -> Hypothesis:
        """Of several hypotheses at one place, the one with most inliers, and the largest explained share."""
        best = max([self, *others], key=lambda each: each.inliers.weights.sum())
        return replace(best, explained=max(each.explained for each in (self, *others)))

    def distance_to(self, position: Floats) -> float:
        return float(np.linalg.norm(self.pose.translation - position))

    def is_elsewhere_than(self, other: Hypothesis) -> bool:
        depth = float(np.median(self.inliers.depths(self.pose)))
        return self.distance_to(other.pose.translation) > _SAME_PLACE_DEPTHS * depth


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best hypothesis, whether it is a fix, and whether rivals should be sought."""

    best: Hypothesis | None
    objection: str
    """Why the best hypothesis is no fix, in words for the user. Empty if it is one."""
    is_partial: bool = False
    """There is a fix, but much of the image does not match: the place has changed, or is a look-alike."""

    @property
    def fix(self) -> Hypothesis | None:
        return None if self.objection else self.best


def verify(
    hypotheses: Sequence[Hypothesis],
    settings: SearchSettings,
    hint: CoarsePosition | None = None,
    no_hidden_rival: bool = True,
) -> Verdict:
    """Choose the best hypothesis, and test it against the thresholds and against the others.

    `hint` is the place filter's position. `no_hidden_rival` says that every plausible cell was searched.
    """
    hypotheses = _near_hint(hypotheses, hint) or hypotheses
    best = max(hypotheses, key=lambda each: each.score, default=None)
    if best is None:
        return Verdict(None, _too_few_matches(0, settings.min_inliers))
    rivals = [each for each in hypotheses if each.is_elsewhere_than(best)]
    if objection := _objection(best, rivals, settings, no_hidden_rival):
        return Verdict(best, objection)
    return Verdict(best, "", is_partial=best.explained < settings.well_explained_share)


def _objection(
    best: Hypothesis, rivals: Sequence[Hypothesis], settings: SearchSettings, no_hidden_rival: bool
) -> str:
    """The first test that the best hypothesis fails, or an empty string."""
    sigma_deg = best.worst_case_sigmas.orientation_deg
    looseness = min(sigma_deg, settings.max_sigma_deg) / settings.max_sigma_at_min_inliers_deg
    needed = settings.min_inliers * max(1.0, looseness)
    if best.support < needed:
        return _too_few_matches(best.support, needed)
    if not sigma_deg < settings.max_sigma_deg:
        return "too little of the image is in the map for a sure pose"
    # A rival that could be a fix shows that the place repeats, so a third copy may be in an unsearched cell.
    may_repeat = not no_hidden_rival and any(
        each.support >= settings.min_inliers
        and each.worst_case_sigmas.orientation_deg < settings.max_sigma_deg
        for each in rivals
    )
    if best.explained < (settings.well_explained_share if may_repeat else settings.min_explained_share):
        return "only part of the image matches the map, which may be a look-alike place"
    if any(_lead_needed(best, rival, settings) * rival.score > best.score for rival in rivals):
        return "the image is ambiguous: it matches several places equally"
    return ""


def _too_few_matches(support: float, needed: float) -> str:
    counts = f"{support:.0f} matches agree on a pose, and {needed:.0f} are needed"
    return f"the image does not match the map: {counts}"


def _lead_needed(best: Hypothesis, rival: Hypothesis, settings: SearchSettings) -> float:
    """The least ratio of the best score to a rival's. Learned matches need more over a copy of the place."""
    shared = np.isin(rival.inliers.ids, best.inliers.ids).sum()
    is_copy = rival.support >= settings.min_inliers and shared < _COPY_SHARE * len(rival.inliers)
    return settings.min_learned_lead if is_copy and best.inliers.learned.any() else settings.min_lead


def _near_hint(hypotheses: Sequence[Hypothesis], hint: CoarsePosition | None) -> list[Hypothesis]:
    """The hypotheses that the place filter supports. There are none while it is too uncertain."""
    if hint is None or hint.sigma_m >= _MAX_HINT_SIGMA_M:
        return []
    reach_m = _HINT_SIGMAS * max(hint.sigma_m, _MAX_HINT_SIGMA_M / 2)
    return [each for each in hypotheses if each.distance_to(hint.position) < reach_m]


def explained_share(features: Floats, expected: Floats, inliers: Floats, needed_share: float) -> float:
    """Of the image regions that have both features and map points, the share in which they match.

    The arguments are the rays of the image's features, of the points that should be visible, and of the
    inliers. A region matches if its inliers are `needed_share` of the most that it could have. A copy of
    one house front matches well, but its surroundings do not. What the map never saw counts neither way.
    """
    regions, seen = np.unique(image_regions(features), return_counts=True)
    mapped, matched = (
        np.searchsorted(each, regions, "right") - np.searchsorted(each, regions)
        for each in (np.sort(image_regions(expected)), np.sort(image_regions(inliers)))
    )
    possible = np.minimum(seen, mapped)
    weights = np.where(possible >= _REGION_FEATURES, seen, 0.1 * possible)
    return float(weights @ (matched >= needed_share * possible) / max(weights.sum(), 1e-9))
