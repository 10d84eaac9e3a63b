"""What tracker and mapper hand each other: keyframes one way, snapshots of the map the other."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from slam_client.optics import Optics
from slam_client.uncertainty import Drift
from slam_core.arrays import Floats, Image, Ints, Mask, Table
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, Similarity, rotate
from slam_core.wire.messages import Prior

IDS_PER_KEYFRAME = 4096
"""A point's id names its host keyframe. The tracker takes the lower half, the mapper the upper."""

_MAPPED_SIGMA = 0.15


@dataclass(frozen=True, eq=False)
class Points(Table):
    """Map points by ascending id. Each is a ray of its host keyframe and an inverse depth.

    A point whose depth is still unknown has a large `sigma`, and constrains orientation alone.
    So corners are of use from the frame they are found in, and when the camera only turns.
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


@dataclass(frozen=True, eq=False)
class Measurements(Table):
    """Where one image shows points."""

    ids: Ints
    pixels: Floats
    sigmas_px: Floats


@dataclass(frozen=True, eq=False)
class Flows(Table):
    """How fast the rays at some pixels move, per second."""

    pixels: Floats
    flows: Floats


@dataclass(frozen=True, eq=False)
class KeyframePoses(Table):
    """By ascending id. A scale other than 1 records how loop closing has stretched the map there."""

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
    """As it was given. Where it differs from the last keyframe's, the map starts anew."""
    previous_from_camera: Rigid | None
    """Relative to the frame of the keyframe before. None starts a new local map."""
    seen: Measurements
    flows: Floats
    """How fast the ray of each measurement moves, per second."""
    born: Points
    """Its own new points, with inverse depths in the units of its frame."""
    onward: Flows
    """The motion out of the keyframe before, which was not yet known when that was sent."""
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
    """Those round the newest keyframe."""
    local_maps: dict[int, LocalMapState]
    optics: Optics | None = None
    """As the mapper has refined them."""
    anchors: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """The latest ones, in the world, for display."""
    drift: Drift | None = None
    """How far the newest keyframe can be trusted."""

    @staticmethod
    def none() -> Snapshot:
        return Snapshot(KeyframePoses.none(), Points.none(), {})
