"""Rejecting false fixes before the joint optimization, and giving it initial poses in the world."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from slam_client.mapping.placement import place
from slam_core.geometry.transforms import Similarity
from slam_core.settings import Settings
from slam_lab.reference.evidence import Evidence, MapMatch


class FixCheckSettings(Settings):
    """How a keyframe's fix is checked against the fixes of nearby keyframes."""

    neighbours: PositiveInt = 5
    """The fixes that it is compared with. More outvote a run of false ones, but lie further along a drift."""
    min_agreeing: PositiveInt = 2
    """How many of them must agree, if there are that many. With one, two false fixes confirm each other."""
    agreement_px: PositiveFloat = 25.0
    """The median reprojection error below which a neighbour agrees. Lower also rejects fixes over drift."""


def trusted_matches(
    evidence: Evidence, settings: FixCheckSettings = FixCheckSettings()
) -> dict[int, MapMatch]:
    """Reject the fixes that their neighbours contradict.

    A fix places the SLAM map in the world, and so predicts the poses of nearby keyframes. A neighbour
    agrees if its own map matches reproject well at that pose. SLAM hardly drifts over so few keyframes,
    so a true fix finds agreement, and a false one does not.
    """
    slam = evidence.slam
    kept = {}
    for number, match in evidence.matches.items():
        others = _nearest_fixed(evidence, number, evidence.matches.keys() - {number})[: settings.neighbours]
        world_from_local = place(slam, number, match.world_from_camera, match.inliers)
        errors = [
            np.median(evidence.matches[k].inliers.errors(world_from_local.move(slam.keyframes.pose(k))))
            for k in others
        ]
        agreeing = sum(error * slam.focal_px < settings.agreement_px for error in errors)
        if agreeing >= min(settings.min_agreeing, len(others)):
            kept[number] = match
    return kept


def world_from_locals(
    evidence: Evidence, matches: dict[int, MapMatch], settings: FixCheckSettings = FixCheckSettings()
) -> dict[int, Similarity]:
    """The transform to the world for each keyframe whose local map has a fix.

    It maps the nearest fixed keyframe onto its fix, with the median scale of the nearest fixes.
    """
    slam = evidence.slam
    own = {
        number: place(slam, number, match.world_from_camera, match.inliers)
        for number, match in matches.items()
    }
    placed = {}
    for number in slam.keyframes.ids.tolist():
        if fixed := _nearest_fixed(evidence, number, own)[: settings.neighbours]:
            scale = float(np.median([own[k].scale for k in fixed]))
            placed[number] = Similarity.between(
                matches[fixed[0]].world_from_camera, slam.keyframes.pose(fixed[0]), scale
            )
    return placed


def _nearest_fixed(evidence: Evidence, number: int, fixed: Container[int]) -> list[int]:
    """The keyframes among `fixed` that share this one's local map, the nearest in order of creation first."""
    siblings = evidence.slam.siblings(number).tolist()
    return sorted((other for other in siblings if other in fixed), key=lambda other: abs(other - number))
