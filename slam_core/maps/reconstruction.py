"""A reconstruction of a place: posed views, points, and which view saw which point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from slam_core.arrays import Floats, Ints, Mask, Table
from slam_core.features.extractor import Extractor
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import ray_errors
from slam_core.geometry.transforms import Rigid, Similarity, stack, unrotate

_BATCH_OBSERVATIONS = 30_000  # Their descriptors take 15 MB as floats.


@dataclass(frozen=True, eq=False)
class View:
    name: str
    time_s: float
    camera: Camera
    world_from_camera: Rigid
    exif_orientation: int | None = None
    """How the picture is turned in its file, as EXIF numbers it, if known. The view itself is upright."""


@dataclass(frozen=True, eq=False)
class Observations(Table):
    """One row for each keypoint that saw a point: the point's and the view's number. Sorted by point."""

    points: Ints
    views: Ints
    pixels: Floats
    angles_deg: Floats
    descriptors: Floats


@dataclass(frozen=True, eq=False)
class Reconstruction:
    views: list[View]
    points: Floats
    """Float64, so that large coordinates lose nothing."""
    colours: Ints
    """RGB bytes."""
    observations: Observations
    extractor: Extractor
    """What made the observations' descriptors."""
    learned: Reconstruction | None = None
    """The points of the learned features, which the same views saw."""

    @property
    def poses(self) -> tuple[Floats, Floats]:
        """The views' rotations and centres."""
        return stack([view.world_from_camera for view in self.views])

    def observed_rays(self) -> Floats:
        rays = np.empty((len(self.observations), 2))
        for camera in {view.camera for view in self.views}:
            rows = np.array([view.camera == camera for view in self.views])[self.observations.views]
            rays[rows] = camera.rays(self.observations.pixels[rows].astype(float))
        return rays

    def reprojection_errors_px(self) -> Floats:
        rotations, centres = self.poses
        seen = self.observations
        in_cameras = unrotate(rotations[seen.views], self.points[seen.points] - centres[seen.views])
        focals_px = np.array([view.camera.focal_px for view in self.views])
        return np.asarray(ray_errors(in_cameras, self.observed_rays()) * focals_px[seen.views])

    def moved(self, new_from_world: Similarity) -> Reconstruction:
        views = [replace(v, world_from_camera=new_from_world.move(v.world_from_camera)) for v in self.views]
        learned = self.learned.moved(new_from_world) if self.learned else None
        return replace(self, views=views, points=new_from_world.apply(self.points), learned=learned)

    def with_views(self, rows: Sequence[int]) -> Reconstruction:
        """Only these views, in this order, and the points that two of them see."""
        numbers = np.full(len(self.views), -1, np.int32)
        numbers[list(rows)] = np.arange(len(rows))
        seen = replace(self.observations, views=numbers[self.observations.views])
        seen = seen[seen.views >= 0]
        fewer = replace(self, views=[self.views[row] for row in rows], observations=seen)
        return fewer.with_points(np.bincount(seen.points, minlength=len(self.points)) >= 2)

    def with_points(self, kept: Mask) -> Reconstruction:
        """Only these points and their observations, renumbered."""
        seen = self.observations[kept[self.observations.points]]
        seen = replace(seen, points=(np.cumsum(kept) - 1)[seen.points].astype(np.int32))
        return replace(self, points=self.points[kept], colours=self.colours[kept], observations=seen)


def point_batches(points: Ints) -> list[slice]:
    """Cut observations, given as their ascending points, into runs of whole tracks. This bounds memory."""
    cuts = np.unique(np.searchsorted(points, points[::_BATCH_OBSERVATIONS])).tolist()
    return [slice(start, end) for start, end in pairwise([*cuts, len(points)])]
