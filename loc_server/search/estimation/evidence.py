"""How much likelier a pose's evidence is at the true place than anywhere else.

A pose can be wrong in three ways, and each has odds against its being right:

- Chance: the matches agree by accident. These odds fall as a power of their number.
- A look-alike: the place has the mapped one's layout, but not its details. A true place loses matches too,
  at night or in snow, but then even its best matches are poor. What gives a look-alike away is that some
  things match as in the map's own light, while others that the map says are in view do not.
- A rival: another pose in the map fits too. `verification` adds these odds.

The confidence is 1 / (1 + the sum of the odds). `python -m benchmarks.evidence` fits the coefficients on
real second visits, and judges them by leaving out one place at a time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from loc_server.search.matching.matchers import best_anywhere
from loc_server.search.pose import image_regions
from loc_server.search.retrieval.points import Points
from slam_core.arrays import Floats, Ints
from slam_core.features.extractor import Features
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid

CHANCE = np.array([8.4, -4.2])
LOOK_ALIKE = np.array([-7.1, 16.4, 18.9, -8.6])
"""The coefficients of `Evidence.chance_terms` and `look_alike_terms` in the two log odds."""

LOOK_ALIKE_REASON = "only part of the image fits, and the rest does not match the map, as at a look-alike"
_UNRELATED_SIMILARITY = 0.8
_SAME_LIGHT_SIMILARITY = 0.9
"""`LearnedTally.similarity` to any other scene, and to the same one in the same light."""
_LIKENESS_BY_SIFT = (0.05, 0.2), (1.0, 0.15)
"""With no learned features the light is unknown, and only a nearly unexplained image counts against a pose.
These are explained shares, and the likeness that stands in at each."""
_WITHOUT_PATCHES = 0.08
"""The usual value of the patches' term at a true place, for a map that has none."""
_ALWAYS_MISSED = 0.2
"""The share of patches that fail at the true place too, at depth edges and under occlusion."""
_MAX_SURPRISE = 3.5
"""RANSAC tries only so many cameras, so chance gains no more than this by an odd one."""
_SHARED_DETAILS = 17
"""So much SIFT support comes from what look-alikes share, such as doors and lamps of one make."""
_PARTIAL_BY_PATCHES = 0.3
"""The crisp share times the missed share: over half of each."""
_HIT_THRESHOLDS = 1.5
"""A learned tally counts the matches within so many inlier thresholds."""
_REGION_FEATURES = 8
"""An image region with fewer features, or fewer map points, says little about whether the place is right."""


@dataclass(frozen=True)
class PatchTally:
    """How the map's patches in view fared at a pose."""

    missed: float
    """The share that did not align, of those that were seen from much the same viewpoint."""
    crisp: float
    """The share of the aligned ones that match almost exactly, as they do only in the same light."""


@dataclass(frozen=True)
class LearnedTally:
    """How the map's learned points in view fared at a pose. It does not depend on how the pose was found."""

    similarity: float
    """The upper quartile of their best cosines, anywhere in the image."""
    explained: float
    """The share of the image in which their best matches lie where they should."""

    @staticmethod
    def of(
        features: Features, points: Points, rows: Ints, pose: Rigid, threshold: float, region_share: float
    ) -> LearnedTally:
        """Of the points of these rows. The features' rays and the inlier threshold are the true camera's."""
        rays = rays_to(pose.inverse().apply(points.points(rows)))
        best, cosines = best_anywhere(features, points, rows)
        errors = np.linalg.norm(features.rays[best] - rays, axis=1)
        found = features.rays[np.unique(best[errors < _HIT_THRESHOLDS * threshold])]
        explained = explained_share(features.rays, rays, found, region_share)
        return LearnedTally(float(np.quantile(cosines, 0.75)), explained)


@dataclass(frozen=True)
class Evidence:
    support: float
    """The inliers that descriptors found with no help from the pose, discounted where they cluster."""
    explained: float
    """The share of the image that matches where the map says that it should. See `explained_share`."""
    learned: LearnedTally | None = None
    patches: PatchTally | None = None
    sift_support: float = 0.0
    """The part of the support that SIFT found. It matches details, and learned features layout too."""
    surprise: float = 0.0
    """The log odds against the kind of camera that the pose needs. A false pose often needs an odd one."""

    @property
    def likeness(self) -> float:
        """How much the image looks like the map's own, in light and season, from 0 to 1."""
        if self.learned is None:
            return float(np.interp(self.explained, *_LIKENESS_BY_SIFT))
        return float(
            np.interp(self.learned.similarity, (_UNRELATED_SIMILARITY, _SAME_LIGHT_SIMILARITY), (0, 1))
        )

    @property
    def chance_terms(self) -> Floats:
        return np.array([1.0, math.log1p(self.support)])

    @property
    def look_alike_terms(self) -> Floats:
        """A constant, what is missing times how alike the light is, by features and by patches, and SIFT."""
        by_patches = _WITHOUT_PATCHES
        if self.patches:
            by_patches = self.patches.crisp * max(self.patches.missed - _ALWAYS_MISSED, 0)
        explained = max(self.explained, self.learned.explained if self.learned else 0)
        details = max(math.log1p(self.sift_support) - math.log1p(_SHARED_DETAILS), 0)
        return np.array([1.0, self.likeness * (1 - explained), by_patches, details])

    def is_partial(self, well_explained_share: float) -> bool:
        """Whether much of the image does not match, by features or by patches: a changed place, or a copy."""
        by_patches = self.patches.crisp * self.patches.missed if self.patches else 0.0
        return self.explained < well_explained_share or by_patches > _PARTIAL_BY_PATCHES

    @property
    def odd_camera(self) -> float:
        """What the camera adds to the log odds of chance. It has no coefficient to fit."""
        return min(self.surprise, _MAX_SURPRISE)

    @property
    def doubt(self) -> Doubt:
        return Doubt(
            float(CHANCE @ self.chance_terms) + self.odd_camera,
            float(LOOK_ALIKE @ self.look_alike_terms),
        )


@dataclass(frozen=True)
class Doubt:
    """The log odds of each way of being wrong."""

    chance: float
    look_alike: float
    rival: float = -math.inf

    @property
    def confidence(self) -> float:
        return 1 / (1 + math.exp(self.chance) + math.exp(self.look_alike) + math.exp(self.rival))

    @property
    def reason(self) -> str:
        """In words for the user: chance if that is likely, and otherwise the likeliest of them."""
        reasons = {
            self.chance: "the image does not match the map: too few matches agree on a pose",
            self.look_alike: LOOK_ALIKE_REASON,
            self.rival: "the image is ambiguous: it matches several places equally",
        }
        return reasons[self.chance if self.chance > 0 else max(reasons)]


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
