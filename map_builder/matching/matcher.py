"""Matching pairs of views by descriptor, and verifying the matches where no poses are known."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from map_builder.matching.descriptors import LOWE_RATIO, match_descriptors
from map_builder.matching.keypoints import Keypoints, Kind
from map_builder.matching.pairing import Pair, Pairs
from map_builder.matching.settings import MatchingSettings
from map_builder.resuming.checkpoints import Arrays, Checkpoints, key_of
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Ints
from slam_core.features.extractor import Extractor
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS, Workers

Matches = dict[Pair, Ints]
"""For a pair of views, rows of (feature in the first, feature in the second)."""


@dataclass(frozen=True)
class Matcher:
    """Matches on the build's workers, and keeps every pair's result as a checkpoint."""

    workers: Workers
    checkpoints: Checkpoints
    progress: Progress

    def match(self, images: Sequence[ViewFeatures], pairs: Pairs) -> Matches:
        """Where a pair limits its features, the largest are matched, which best survive motion blur."""
        keys = [key_of(image.features.descriptors) for image in images]

        def job(pair: Pair) -> tuple[str, list[tuple[Ints, Ints]]]:
            features = [images[view].features for view in pair]
            rows = [np.sort(np.argsort(-each.sigmas, kind="stable")[: pairs[pair]]) for each in features]
            key = key_of(keys[pair[0]], keys[pair[1]], pairs[pair], LOWE_RATIO)
            return key, [(own, each.descriptors[own]) for own, each in zip(rows, features, strict=True)]

        found = self.checkpoints.map(self.workers, partial(_match, images[0].extractor), map(job, pairs))
        found = iter(self.progress.over(found, "Matching views", len(pairs)))
        return {pair: rows for pair, (rows,) in zip(pairs, found, strict=True)}


def _match(extractor: Extractor, job: list[tuple[Ints, Ints]]) -> Arrays:
    """Match two views, each given as the rows of some features and their descriptors."""
    (first_rows, first), (second_rows, second) = job
    here, there = match_descriptors(extractor, (first, second)).T
    return (np.column_stack([first_rows[here], second_rows[there]]),)


def verified_links(keypoints: Keypoints, matches: Matches, kind: Kind, settings: MatchingSettings) -> Ints:
    """The matches that a fundamental matrix for their pair explains, as pairs of keypoint numbers."""

    def verify(pair: Pair) -> Ints:
        links: Ints = matches[pair] + keypoints.first(np.array(pair), kind)
        if len(links) < settings.min_verified_matches:
            return links[:0]
        first, second = (keypoints.measure(ends) for ends in links.T)
        sigma = float(np.median(first.sigmas))
        try:
            inliers = cv2.findFundamentalMat(
                first.rays / sigma, second.rays / sigma, cv2.USAC_FAST, settings.epipolar_sigmas, 0.999, 500
            )[1]
        except cv2.error:  # On some degenerate samples USAC fails an assertion, where it means no model.
            inliers = None
        by_chance = settings.min_learned_share * len(links) if kind is Kind.LEARNED else 0
        if inliers is None or inliers.sum() < max(settings.min_verified_matches, by_chance):
            return links[:0]
        return links[inliers.ravel() > 0]

    return np.vstack([np.empty((0, 2), np.int64), *THREADS.map(verify, matches)])
