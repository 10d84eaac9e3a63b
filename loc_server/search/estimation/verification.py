"""Deciding whether a pose may be given as a fix. An inlier count alone is never enough.

A pose must rest on enough descriptor matches, be firm given their layout and the points' own
uncertainty, agree with what the map says should be visible, and clearly lead any pose elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loc_server.search.matching.matches import Matches
from loc_server.search.pose import image_regions, independence
from loc_server.search.retrieval.atlas import SliceKey
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, PoseSigmas

_MAX_SIGMA_DEG, _MAX_SIGMA_DEG_AT_FEWEST = 0.55, 0.32
"""The loosest pose that is given with many matches, and with the fewest. On real video, those over
0.6 degrees are often half a metre off, and a look-alike's are loose for their number of matches."""
_SURE_SIGMA_DEG = 0.35
_MIN_EXPLAINED, _WELL_EXPLAINED = 0.1, 0.7
_REGION_FEATURES = 8
_CLEAR_LEAD, _CLEAR_LEARNED_LEAD = 1.3, 2.0
"""Learned features also match what merely has the same layout: a street's copy can lead it by 1.7."""
_COPY_SHARE = 0.2  # A rival with more of the same points is another pose of this place, and no copy of it.
_SAME_PLACE_SIGMAS, _SAME_PLACE_DEPTHS = 10.0, 0.1
_HINT_SIGMAS, _SURE_HINT_M = 3.0, 10.0


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A pose of the query, and the evidence for it."""

    key: SliceKey
    pose: Rigid
    focal_factor: float
    """The focal length that it was found with, over the query's."""
    inliers: Matches
    """All that agree, including those that were looked for where the pose put them."""
    support: float
    """The inliers that descriptors found with no help from the pose."""
    firmness: PoseSigmas
    """How sure the pose is from those alone, even if a few of them are false."""
    explained: float
    """See `explained_share`."""
    guided: Matches = field(default_factory=Matches.none)
    """The SIFT matches that were looked for where the pose put them."""

    @cached_property
    def score(self) -> float:
        """The effective inlier count, which rewards covering the image, less for what is unexplained."""
        return float(independence(self.inliers.rays).sum() * np.sqrt(max(self.explained, 0.01)))

    @property
    def is_firm(self) -> bool:
        """Whether it is exact enough to be given at all."""
        return self.firmness.orientation_deg < _MAX_SIGMA_DEG

    @property
    def is_sure(self) -> bool:
        """Whether more features would hardly improve it."""
        return self.firmness.orientation_deg < _SURE_SIGMA_DEG

    @property
    def is_partial(self) -> bool:
        """Whether much of the image is not as the map says. It may have changed, or be a look-alike."""
        return self.explained < _WELL_EXPLAINED

    def lead_needed(self, rival: Hypothesis, min_inliers: int) -> float:
        """How many times a rival's score this one's must be."""
        shared = np.isin(rival.inliers.ids, self.inliers.ids).sum()
        is_copy = rival.support >= min_inliers and shared < _COPY_SHARE * len(rival.inliers)
        return _CLEAR_LEARNED_LEAD if is_copy and self.inliers.learned.any() else _CLEAR_LEAD

    def merged_with(self, others: Sequence[Hypothesis]) -> Hypothesis:
        """The best supported of several at one place. Any kind of feature may explain the image."""
        best = max([self, *others], key=lambda each: each.inliers.weights.sum())
        return replace(best, explained=max(each.explained for each in (self, *others)))

    def distance_to(self, position: Floats) -> float:
        return float(np.linalg.norm(self.pose.translation - position))

    def is_elsewhere_than(self, other: Hypothesis) -> bool:
        reach = _SAME_PLACE_SIGMAS * min(self.firmness.position, other.firmness.position)
        depth = float(np.median(self.inliers.depths(self.pose)))
        return self.distance_to(other.pose.translation) > max(reach, _SAME_PLACE_DEPTHS * depth)


@dataclass(frozen=True, eq=False)
class Verdict:
    best: Hypothesis | None
    objection: str
    """Why the best is no fix. Empty if it is one."""

    @property
    def fix(self) -> Hypothesis | None:
        return None if self.objection else self.best


def verify(
    hypotheses: Sequence[Hypothesis],
    min_inliers: int,
    hint: CoarsePosition | None = None,
    all_searched: bool = True,
) -> Verdict:
    """Judge the best hypothesis. Unless `all_searched`, a rival may hide in a cell that was passed over."""
    if hint and hint.sigma_m < _SURE_HINT_M:
        reach_m = _HINT_SIGMAS * max(hint.sigma_m, _SURE_HINT_M / 2)
        hypotheses = [each for each in hypotheses if each.distance_to(hint.position) < reach_m] or hypotheses
    best = max(hypotheses, key=lambda each: (each.support >= min_inliers, each.score), default=None)
    support, sigma_deg = (best.support, best.firmness.orientation_deg) if best else (0.0, 0.0)
    needed = min_inliers * max(1.0, min(sigma_deg, _MAX_SIGMA_DEG) / _MAX_SIGMA_DEG_AT_FEWEST)
    if best is None or support < needed:
        counts = f"{support:.0f} matches agree on a pose, and {needed:.0f} are needed"
        return Verdict(best, f"the image does not match the map: {counts}")
    rivals = [each for each in hypotheses if each.is_elsewhere_than(best)]
    repeats = not all_searched and any(rival.support >= min_inliers and rival.is_firm for rival in rivals)
    if not best.is_firm:
        return Verdict(best, "too little of the image is in the map for a sure pose")
    if best.explained < _MIN_EXPLAINED or (repeats and best.is_partial):
        return Verdict(best, "only part of the image matches the map, which may be a look-alike place")
    if any(best.lead_needed(rival, min_inliers) * rival.score > best.score for rival in rivals):
        return Verdict(best, "the image is ambiguous: it matches several places equally")
    return Verdict(best, "")


def explained_share(features: Floats, expected: Floats, inliers: Floats, needed_share: float) -> float:
    """Of the regions in which both the image and the map have features, the share in which they match.

    The arguments are the rays of the image's features, of the points that should be visible, and of
    the inliers. A copy of one house front matches well, but what stands round it does not. What the
    map never saw counts neither way.
    """
    regions, seen = np.unique(image_regions(features), return_counts=True)
    mapped, matched = (
        np.searchsorted(each, regions, "right") - np.searchsorted(each, regions)
        for each in (np.sort(image_regions(expected)), np.sort(image_regions(inliers)))
    )
    possible = np.minimum(seen, mapped)
    weights = np.where(possible >= _REGION_FEATURES, seen, 0.1 * possible)
    return float(weights @ (matched >= needed_share * possible) / max(weights.sum(), 1e-9))
