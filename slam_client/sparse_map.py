"""The messages between tracker and mapper: new keyframes go to the mapper, and map snapshots come back."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from slam_client.optics import Optics
from slam_client.uncertainty import Drift
from slam_core.arrays import Floats, Image, Ints, Mask, Table
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, Similarity, rotate
from slam_core.wire.messages import Prior

IDS_PER_KEYFRAME = 4096
"""A point's id is its host keyframe's id times this, plus an index.

The tracker's corners take the lower half of the indices, and points made from a server's anchors the upper.
"""

_MAPPED_SIGMA = 0.15  # A depth counts as known once its relative standard deviation is below this.


@dataclass(frozen=True, eq=False)
class Points(Table):
    """Map points by ascending id. Each is a ray and an inverse depth in its host, the keyframe that found it.

    A point whose depth is still unknown has a large `sigma`, and constrains orientation alone.
    So a corner is useful from its first frame on, and also when the camera only turns.
    """

    ids: Ints
    pixels: Floats
    """The centre of the point's patch in the host's image."""
    rays: Floats
    inverse_depths: Floats
    sigmas: Floats
    """Of the inverse depths."""

    @staticmethod
    def new(
        first_id: int, pixels: Floats, rays: Floats, inverse_depths: Floats, relative_sigma: float
    ) -> Points:
        ids = first_id + np.arange(len(pixels))
        return Points(ids, pixels, rays, inverse_depths, relative_sigma * inverse_depths)

    @staticmethod
    def none() -> Points:
        return Points.new(0, np.empty((0, 2)), np.empty((0, 2)), np.empty(0), 1.0)

    @property
    def hosts(self) -> Ints:
        return self.ids // IDS_PER_KEYFRAME

    @property
    def mapped(self) -> Mask:
        """Whether the depth is known."""
        return np.asarray(self.sigmas < _MAPPED_SIGMA * self.inverse_depths)

    def stretched(self, factor: float | Floats) -> Self:
        """The points with their depths multiplied."""
        return replace(self, inverse_depths=self.inverse_depths / factor, sigmas=self.sigmas / factor)


@dataclass(frozen=True, eq=False)
class Measurements(Table):
    """The pixels at which one image shows map points."""

    ids: Ints
    pixels: Floats
    sigmas_px: Floats
    flows: Floats
    """The velocity of each ray, per second, for the rolling shutter's correction."""

    @staticmethod
    def none() -> Measurements:
        return Measurements(np.empty(0, np.int64), np.empty((0, 2)), np.empty(0), np.empty((0, 2)))

    def flows_at(self, pixels: Floats) -> Floats:
        """The image motion anywhere in the image, taken from the nearest measurement."""
        return self.flows[KDTree(self.pixels).query(pixels)[1]] if len(self) else np.zeros_like(pixels)


@dataclass(frozen=True, eq=False)
class KeyframePoses(Table):
    """Keyframe poses by ascending id. A scale records how loop closing has stretched the map there."""

    ids: Ints
    local_maps: Ints
    scales: Floats
    rotations: Floats
    centres: Floats

    @staticmethod
    def none() -> KeyframePoses:
        return KeyframePoses.one(0, 0, Similarity())[:0]

    @staticmethod
    def one(keyframe_id: int, local_map: int, frame: Similarity) -> KeyframePoses:
        columns = (keyframe_id, local_map, frame.scale, frame.rotation, frame.translation)
        return KeyframePoses(*(np.array([value]) for value in columns))

    def __contains__(self, keyframe_id: int) -> bool:
        return bool((self.ids == keyframe_id).any())

    def rows(self, keyframe_ids: Ints) -> Ints:
        return np.searchsorted(self.ids, keyframe_ids)

    def of(self, keyframe_ids: Ints) -> KeyframePoses:
        return self[self.rows(keyframe_ids)]

    def row(self, keyframe_id: int) -> int:
        return int(np.searchsorted(self.ids, keyframe_id))

    def local_map(self, keyframe_id: int) -> int:
        return int(self.local_maps[self.row(keyframe_id)])

    def frame(self, keyframe_id: int) -> Similarity:
        """`local_from_keyframe`. What is stored relative to it moves and stretches with the map."""
        row = self.row(keyframe_id)
        return Similarity(float(self.scales[row]), self.rotations[row].copy(), self.centres[row].copy())

    def pose(self, keyframe_id: int) -> Rigid:
        return self.frame(keyframe_id).move(Rigid())

    def update(self, changed: KeyframePoses) -> None:
        """Overwrite the rows of some of the keyframes."""
        rows = self.rows(changed.ids)
        for column in fields(self):
            getattr(self, column.name)[rows] = getattr(changed, column.name)

    def moved(self, change: Similarity) -> KeyframePoses:
        rotations = change.rotation @ self.rotations
        centres = change.apply(self.centres)
        return KeyframePoses(self.ids, self.local_maps, change.scale * self.scales, rotations, centres)

    def lines(self, points: Points) -> tuple[Floats, Floats]:
        """Origins and directions, such that a point is `origin + direction / inverse_depth`."""
        rows = self.rows(points.hosts)
        return self.centres[rows], rotate(self.rotations[rows], lift(points.rays))

    def positions(self, points: Points) -> Floats:
        origins, directions = self.lines(points)
        return np.asarray(origins + directions / points.inverse_depths[:, None])


@dataclass(frozen=True, eq=False)
class NewKeyframe:
    id: int
    time_s: float
    image: Image
    camera: Camera
    """The calibration before the mapper's refinement. If it changes, the mapper starts a new map."""
    previous_from_camera: Rigid | None
    """The pose relative to the previous keyframe. None starts a new local map."""
    seen: Measurements
    born: Points
    """The new points that it hosts. Their inverse depths are in its own units, without the map's scale."""
    onward: Measurements
    """Of the frame after the previous keyframe, whose flows were not known when that one was sent."""
    prior: Prior = field(default_factory=Prior)
    step_s: float = 0.0
    """The time since the frame before, over which the flows were measured."""


@dataclass(frozen=True, eq=False)
class LocalMapState:
    has_depth: bool = False
    """False until there has been parallax, or an answer from the server."""
    world_from_local: Similarity | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    keyframes: KeyframePoses
    points: Points
    """Those that are in or near the newest keyframe's view."""
    local_maps: dict[int, LocalMapState]
    optics: Optics | None = None
    """The lens and shutter as the mapper has calibrated them."""
    anchors: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """The latest fix's map points, in the world, for display."""
    drift: Drift | None = None
    """The uncertainty of the newest keyframe's pose."""
    retired: KeyframePoses = field(default_factory=KeyframePoses.none)
    """The keyframes that the map has dropped, if a loop has just bent the path through them."""
    lens_since: int = 0
    """The first keyframe with these `optics`. Earlier ones had another lens."""

    @staticmethod
    def none() -> Snapshot:
        return Snapshot(KeyframePoses.none(), Points.none(), {})
