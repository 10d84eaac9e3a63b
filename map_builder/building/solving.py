"""Finding the views' poses and the map's points: at given poses, or from the images alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from map_builder.building.pipeline import Loops, Reconstructor, SolveSettings
from map_builder.checking.omissions import NO_OVERLAP, NOT_RIGID, Omission
from map_builder.matching.matcher import Matcher
from map_builder.matching.pairing import retrieved_pairs
from map_builder.matching.retrieval import Retrieval
from map_builder.matching.tracks import stored_links
from map_builder.posing.given import check_poses
from map_builder.structure.conversion import reconstruction_of
from map_builder.structure.triangulation import triangulate_at_poses
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures, features_of_views
from slam_core.geometry.transforms import Rigid
from slam_core.maps.reconstruction import Reconstruction


@dataclass(frozen=True, eq=False)
class Solution:
    parts: list[Reconstruction]
    """Each in a frame of its own. The first is the largest, or the one that holds the existing map."""
    images: list[ViewFeatures]
    """Of all views, also those that no part has."""
    reasons: list[str] = field(default_factory=list)
    """For each part, why it could not be merged with the first."""
    loops: Loops = field(default_factory=Loops)

    def names(self, parts: Iterable[int]) -> list[set[str]]:
        return [{view.name for view in self.parts[number].views} for number in parts]

    def omissions(self, parts: Iterable[int], failures: Mapping[int, str]) -> dict[str, Omission]:
        """Why the views of these parts are not in the map. The parts are numbered from 2."""
        omissions: dict[str, Omission] = {}
        for count, number in enumerate(parts, start=2):
            reason = self.reasons[number] + (f", and {failures[number]}" if number in failures else "")
            omissions |= {view.name: Omission(reason, count) for view in self.parts[number].views}
        return omissions


def solve_at_poses(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    existing: Reconstruction | None,
    matcher: Matcher,
    settings: SolveSettings,
    seed: int,
) -> Solution:
    """Match the views and triangulate at their given poses, which hold all of them in one part."""
    old: list[ViewFeatures] = []
    links = None
    if existing:
        old, features = features_of_views(existing)
        starts = np.cumsum([0, *(len(image.features) for image in old)])
        links = stored_links(existing.observations, starts[existing.observations.views] + features)
        poses = [*(view.world_from_camera for view in existing.views), *poses]
    images = [*old, *images]
    pairs = retrieved_pairs(
        range(len(old), len(images)), Retrieval(images, seed), settings.matching, len(old)
    )
    matches = matcher.match(images, pairs)
    check_poses(images, poses, matches, settings.given)
    reconstruction = triangulate_at_poses(images, poses, matches, settings.structure.at_given_poses, links)
    return Solution([reconstruction], images)


def solve_by_motion(
    captures: Sequence[Capture],
    existing: Reconstruction | None,
    matcher: Matcher,
    settings: SolveSettings,
    seed: int,
) -> Solution:
    """Find the poses by structure from motion. Parts with too few points are dropped."""
    reconstructor = Reconstructor(captures, existing, matcher, settings, seed)
    reconstructor.run()
    model = reconstructor.model
    linked_parts = np.sort(model.parts[model.keypoints.views_of(model.links)], axis=1)
    images = {image.name: image for image in model.keypoints.images}
    parts = []
    reasons = []
    for part in np.unique(model.parts[model.placed]):
        reconstruction, corrected = reconstruction_of(model, model.views_in(part), settings.structure)
        if len(reconstruction.points) >= settings.structure.min_points:
            overlaps = (linked_parts == (0, part)).all(axis=1).sum() >= settings.parts.overlap_matches
            parts.append(reconstruction)
            reasons.append(NOT_RIGID if overlaps else NO_OVERLAP)
            images |= {image.name: image for image in corrected}
    return Solution(parts, list(images.values()), reasons, reconstructor.loops)
