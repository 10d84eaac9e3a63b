"""Finding the views' poses and the map's points: at given poses, or from the images alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from map_builder.building.pipeline import Loops, Reconstructor, SolvePhotos
from map_builder.checking.omissions import NO_OVERLAP, NOT_RIGID, Omission
from map_builder.matching.pairing import Matches, choose_pairs, stored_matches
from map_builder.posing.given import check_poses, poses_of
from map_builder.structure.conversion import reconstruction_of
from map_builder.structure.triangulation import triangulate_at_poses
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures, features_of_views
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress

MatchPairs = Callable[[Sequence[ViewFeatures], list[tuple[int, int]]], Matches]

MIN_POINTS = 50
_OVERLAP_LINKS = 30


@dataclass(frozen=True, eq=False)
class Solution:
    parts: list[Reconstruction]
    """Each in a frame of its own. The first is the largest, or the one that holds the existing map."""
    images: list[ViewFeatures]
    """Of all views, also those that no part has."""
    reasons: list[str] = field(default_factory=list)
    """For each part, why it is not one with the first."""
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
    captures: Sequence[Capture],
    poses: Trajectory,
    existing: Reconstruction | None,
    match: MatchPairs,
    seed: int,
) -> Solution:
    """Triangulate at given poses, which hold all views in one frame."""
    old, places = features_of_views(existing) if existing else ([], np.empty(0, int))
    new = [image for capture in captures for image in capture.images]
    every_pose = [view.world_from_camera for view in (existing.views if existing else [])] + poses_of(
        new, poses
    )
    matches = match(images := old + new, choose_pairs(images, seed, first_new=len(old)))
    check_poses(images, every_pose, matches)
    matches |= stored_matches(existing.observations, places) if existing else {}
    return Solution([triangulate_at_poses(images, every_pose, matches)], images)


def solve_by_motion(
    captures: Sequence[Capture],
    existing: Reconstruction | None,
    solve_photos: SolvePhotos,
    seed: int,
    progress: Progress,
) -> Solution:
    """Reconstruct the captures, and divide their views into rigid parts."""
    reconstructor = Reconstructor(captures, existing, seed, progress)
    reconstructor.run(solve_photos)
    model = reconstructor.model
    linked = np.sort(model.parts[model.keypoints.views_of(model.links)], axis=1)
    parts, reasons, images = [], [], {image.name: image for image in model.keypoints.images}
    for part in np.unique(model.parts[model.placed]):
        reconstruction, corrected = reconstruction_of(model, model.views_in(part))
        if len(reconstruction.points) < MIN_POINTS:
            continue
        parts.append(reconstruction)
        reasons.append(NOT_RIGID if (linked == (0, part)).all(axis=1).sum() >= _OVERLAP_LINKS else NO_OVERLAP)
        images |= {image.name: image for image in corrected}
    return Solution(parts, list(images.values()), reasons, reconstructor.loops)
