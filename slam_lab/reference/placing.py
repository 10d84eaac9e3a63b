"""First poses in the world, and throwing out false fixes before they can pull on anything."""

from __future__ import annotations

import numpy as np

from slam_client.mapping.placement import place
from slam_core.geometry.transforms import Similarity
from slam_lab.reference.evidence import Evidence, MapMatch

_NEIGHBOURS = 5
_AGREEMENT_PX = 25.0


def trusted_matches(evidence: Evidence) -> dict[int, MapMatch]:
    """Reject the fixes that their neighbours contradict.

    A fix is kept if, carried along the local path, it also explains the fixes on either side. The path
    between neighbours hardly drifts, and a false fix agrees with none of them.
    """
    slam, kept = evidence.slam, {}
    for number, match in evidence.matches.items():
        others = [
            other for other in slam.siblings(number).tolist() if other in evidence.matches and other != number
        ]
        others = sorted(others, key=lambda other: abs(other - number))[:_NEIGHBOURS]
        world_from_local = place(slam, number, match.world_from_camera, match.inliers)
        errors = [
            np.median(evidence.matches[k].inliers.errors(world_from_local.move(slam.keyframes.pose(k))))
            for k in others
        ]
        if not others or sum(error * slam.focal_px < _AGREEMENT_PX for error in errors) >= min(
            2, len(others)
        ):
            kept[number] = match
    return kept


def world_from_locals(evidence: Evidence, matches: dict[int, MapMatch]) -> dict[int, Similarity]:
    """For each keyframe of a local map that has a fix, the transform that the nearest fix gives."""
    slam = evidence.slam
    own = {
        number: place(slam, number, match.world_from_camera, match.inliers)
        for number, match in matches.items()
    }
    placed = {}
    for number in slam.keyframes.ids.tolist():
        if fixed := sorted(
            (k for k in slam.siblings(number).tolist() if k in own), key=lambda k: abs(k - number)
        )[:_NEIGHBOURS]:
            scale = float(np.median([own[k].scale for k in fixed]))
            placed[number] = Similarity.between(
                matches[fixed[0]].world_from_camera, slam.keyframes.pose(fixed[0]), scale
            )
    return placed
