"""Choosing among an image's pose hypotheses, and deciding whether the best may be given as a fix.

It must be the right place, by the confidence that `evidence` defines, and its pose must be well constrained.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loc_server.search.estimation.evidence import LOOK_ALIKE_REASON, Doubt, Evidence
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import independence
from loc_server.search.retrieval.atlas import SliceKey
from loc_server.settings import RivalSettings, SearchSettings
from slam_core.arrays import Floats
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import CoarsePosition, PoseSigmas

_SAME_PLACE_DEPTHS = 0.1
"""Two poses are at one place if they are within a tenth of the scene's depth of each other."""
_SAME_VIEW_DEPTHS = 0.6
_SAME_VIEW_DEG = 40.0
"""They see much the same things if they are this close, in scene depths and in angle."""
_CHANCE_EXPLAINED = 0.1
"""Chance explains this share of an image, so smaller shares do not rank poses."""
NO_POSE = "the image does not match the map: no pose fits its matches"


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A pose and intrinsics of the query, and the evidence for them."""

    key: SliceKey
    camera: Resection
    inliers: Matches
    """All matches that fit, including those of guided matching and the aligned patches."""
    evidence: Evidence
    worst_case_sigmas: PoseSigmas
    """The pose's sigmas without its most influential inliers, which may be false."""
    guided: Matches = field(default_factory=Matches.none)
    """The SIFT matches of guided matching, kept for when learned features examine the pose again."""

    @property
    def pose(self) -> Rigid:
        return self.camera.pose

    @cached_property
    def depth(self) -> float:
        return float(np.median(self.inliers.depths(self.pose)))

    @cached_property
    def score(self) -> float:
        """What ranks hypotheses: the effective inlier count, times the root of the explained share."""
        return float(
            independence(self.inliers.rays).sum() * np.sqrt(max(self.evidence.explained, _CHANCE_EXPLAINED))
        )

    def merged_with(self, others: Sequence[Hypothesis]) -> Hypothesis:
        """Of several hypotheses at one place, the one with most inliers, with the evidence of all."""
        every = [self, *others]
        best = max(every, key=lambda each: each.inliers.weights.sum())
        evidence = replace(
            best.evidence,
            explained=max(each.evidence.explained for each in every),
            sift_support=max(each.evidence.sift_support for each in every),
            learned=best.evidence.learned or self.evidence.learned,
        )
        return replace(best, evidence=evidence)

    def distance_to(self, position: Floats) -> float:
        return float(np.linalg.norm(self.pose.translation - position))

    def shows_place_of(self, pose: Rigid) -> bool:
        """Whether a camera at that pose sees much the same things."""
        is_near = self.distance_to(pose.translation) < _SAME_VIEW_DEPTHS * self.depth
        return is_near and (self.pose.inverse() @ pose).angle_deg < _SAME_VIEW_DEG

    def is_elsewhere_than(self, other: Hypothesis) -> bool:
        return self.distance_to(other.pose.translation) > _SAME_PLACE_DEPTHS * self.depth


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best hypothesis, the doubt about its place, and whether it is a fix."""

    best: Hypothesis | None
    doubt: Doubt
    objection: str
    """Why the best hypothesis is no fix, in words for the user. Empty if it is one."""
    is_look_alike: bool = False
    """Whether the pose has ample matches, and is refused for what does not match."""

    @staticmethod
    def on(best: Hypothesis, doubt: Doubt, settings: SearchSettings) -> Verdict:
        if doubt.confidence < settings.min_confidence:
            is_look_alike = doubt.reason == LOOK_ALIKE_REASON and doubt.chance < settings.ample_chance
            return Verdict(best, doubt, doubt.reason, is_look_alike)
        if not best.worst_case_sigmas.orientation_deg < settings.max_sigma_deg:
            return Verdict(best, doubt, "too little of the image is in the map for a sure pose")
        if best.camera.correction.focal_sigma > settings.max_focal_sigma:
            return Verdict(best, doubt, "the image does not show its focal length: give a calibration")
        return Verdict(best, doubt, "")

    @property
    def fix(self) -> Hypothesis | None:
        return None if self.objection else self.best


def verify(
    hypotheses: Sequence[Hypothesis],
    settings: SearchSettings,
    hint: CoarsePosition | None = None,
    no_hidden_rival: bool = True,
    known: Rigid | None = None,
    outdoors: bool = False,
) -> Verdict:
    """Choose the best hypothesis, and weigh it against chance, a look-alike and the others.

    `hint` is the place filter's position. `no_hidden_rival` says that every plausible cell was searched.
    `known` is where the session already is, by its own pose or its last fix. `outdoors`, copies of a
    place are rare, and streets lose more matches between their views than rooms do.
    """
    hypotheses = _near_hint(hypotheses, hint, settings.rivals) or hypotheses
    best = max(hypotheses, key=lambda each: each.score, default=None)
    if best is None:
        return Verdict(None, Doubt(math.inf, -math.inf), NO_POSE)
    rivals = [each for each in hypotheses if each.is_elsewhere_than(best)]
    odds = sum(_odds(rival, best, settings.rivals) for rival in rivals)
    if not no_hidden_rival and best.evidence.is_partial(settings.well_explained_share):
        # A rival that is no accident shows that the place repeats, so an unsearched cell may hold a better.
        odds += sum(_is_no_accident(rival) * _plausibility(rival, best, settings.rivals) for rival in rivals)
    doubt = replace(best.evidence.doubt, rival=math.log(odds + 1e-30))
    if outdoors or (known and best.shows_place_of(known)):
        doubt = replace(doubt, look_alike=doubt.look_alike - settings.context_evidence)
    return Verdict.on(best, doubt, settings)


def _odds(rival: Hypothesis, best: Hypothesis, settings: RivalSettings) -> float:
    """The odds that the rival is the true pose, and not the best one."""
    shared = np.isin(rival.inliers.ids, best.inliers.ids)
    if shared.mean() >= settings.copy_share:  # Both poses fit the shared matches, so only the others tell.
        own = best.inliers.rays[~np.isin(best.inliers.ids, rival.inliers.ids)]
        counts = independence(rival.inliers.rays[~shared]).sum() + 3, independence(own).sum() + 3
        return float(min(counts[0] / counts[1], rival.score / best.score) ** settings.power)
    ratio = rival.score / best.score
    power = settings.learned_power if best.inliers.learned.any() else settings.power
    odds = max(ratio**settings.power, _is_no_accident(rival) * ratio**power)
    return float(odds * _plausibility(rival, best, settings))


def _plausibility(rival: Hypothesis, best: Hypothesis, settings: RivalSettings) -> float:
    """1, or less if the rival is clearly likelier than the best pose to be at a look-alike."""
    lead = rival.evidence.doubt.look_alike - best.evidence.doubt.look_alike
    return math.exp(-max(lead - settings.look_alike_margin, 0))


def _is_no_accident(hypothesis: Hypothesis) -> float:
    """The probability that its matches agree by more than chance."""
    return 1 / (1 + math.exp(hypothesis.evidence.doubt.chance))


def _near_hint(
    hypotheses: Sequence[Hypothesis], hint: CoarsePosition | None, settings: RivalSettings
) -> list[Hypothesis]:
    """The hypotheses that the place filter supports. There are none while it is too uncertain."""
    if hint is None or hint.sigma_m >= settings.max_hint_sigma_m:
        return []
    reach_m = settings.hint_sigmas * max(hint.sigma_m, settings.max_hint_sigma_m / 2)
    return [each for each in hypotheses if each.distance_to(hint.position) < reach_m]
