"""What client and server say to each other, as plain objects. protos/ documents each field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from slam_core.arrays import Floats, Ints, Table
from slam_core.earth.geodesy import TYPICAL_GPS_ACCURACY_M, GpsFix
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.reconstruction import View


@dataclass(frozen=True, eq=False)
class Jpeg:
    """An encoded image and its intrinsics. With `estimate_focal`, the focal length is only a guess."""

    data: bytes
    camera: Camera
    estimate_focal: bool = False


@dataclass(frozen=True, eq=False)
class Prior:
    """What sensors say about one frame. Every part is optional."""

    place: Floats | GpsFix | None = None
    """A position in the map's frame, or on the Earth."""
    accuracy_m: float = TYPICAL_GPS_ACCURACY_M
    heading_deg: float | None = None
    """Of the optical axis, clockwise from true north."""
    up_in_camera: Floats | None = None


@dataclass(frozen=True)
class PoseSigmas:
    """Standard deviations of a pose, in the map's unit and in degrees."""

    position: float
    orientation_deg: float


@dataclass(frozen=True, eq=False)
class KeyframeRequest:
    """A keyframe's image, and the current local poses of it and of the last few keyframes, by id."""

    request_id: int
    keyframe_id: int
    local_map_id: int
    image: Jpeg
    poses: dict[int, Rigid]
    world_from_local: Similarity | None = None
    prior: Prior = field(default_factory=Prior)
    metric: bool = False
    sigmas: PoseSigmas | None = None
    """Of this keyframe's pose under `world_from_local`."""


@dataclass(frozen=True, eq=False)
class Fix:
    """An image's verified pose in the map, with standard deviations in the map's unit and in degrees."""

    world_from_camera: Rigid
    inliers: int
    position_sigma: float
    orientation_sigma_deg: float
    confidence: float | None = None
    """The probability that this is the place, and not one that looks alike. None from an older server."""


@dataclass(frozen=True, eq=False)
class CoarsePosition:
    """Where the camera roughly is, judged by image retrieval alone. It is not a pose to draw with."""

    position: Floats
    sigma_m: float
    heading_deg: float


@dataclass(frozen=True, eq=False)
class Anchors(Table):
    """Points in the world, and the rays along which keyframes saw them."""

    keyframes: Ints
    rays: Floats
    sigmas: Floats
    points: Floats

    @staticmethod
    def none() -> Anchors:
        return Anchors(np.empty(0, np.int64), np.empty((0, 2)), np.empty(0), np.empty((0, 3)))

    def of(self, keyframe_id: int) -> Correspondences:
        own = self[self.keyframes == keyframe_id]
        return Correspondences(own.rays, own.sigmas, own.points)


@dataclass(frozen=True)
class Timings:
    """The server's wall time for a request by stage, its CPU time, and when the request arrived."""

    queue_ms: float = 0.0
    extract_ms: float = 0.0
    match_ms: float = 0.0
    register_ms: float = 0.0
    cpu_ms: float = 0.0
    received_unix_s: float = 0.0

    def __add__(self, other: Timings) -> Timings:
        return Timings(*(first + second for first, second in zip(astuple(self), astuple(other), strict=True)))

    @property
    def total_ms(self) -> float:
        return self.queue_ms + self.extract_ms + self.match_ms + self.register_ms


@dataclass(frozen=True, eq=False, kw_only=True)
class Localization:
    """The answer about one image: a fix, or the reason that there is none."""

    fix: Fix | None = None
    reason: str = ""
    timings: Timings = Timings()
    focal_factor: float | None = None
    coarse: CoarsePosition | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class KeyframeAnswer(Localization):
    request_id: int
    keyframe_id: int
    local_map_id: int
    world_from_local: Similarity | None = None
    anchors: Anchors = field(default_factory=Anchors.none)
    min_interval_s: float = 0.0
    refused: bool = False
    revision: str = ""


@dataclass(frozen=True, eq=False)
class Description:
    """A server's map: its frame, its content, and a sample of its points."""

    name: str
    revision: str
    frame: WorldFrame
    annotations: list[Annotation]
    points: Floats
    colours: Ints | None = None
    """Red, green and blue of each point."""
    views: Sequence[View] = ()
