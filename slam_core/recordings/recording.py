"""What every source of frames offers, whatever it is stored as."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.geodesy import GpsFix, Heights
from slam_core.geometry.camera import Camera
from slam_core.readers.calibration import Calibration
from slam_core.trajectory import Trajectory
from slam_core.wire.messages import Prior

WORKING_PIXELS = 1280 * 720
"""Larger frames are shrunk to this many pixels, together with their intrinsics."""

_DIAGONAL_35MM = math.hypot(36, 24)
_TYPICAL_FOCAL_35MM = 28.0  # A phone's main camera, and most webcams.


def working_pixel(camera: Camera) -> float:
    """The size in rays of a pixel at the resolution that features are found at."""
    return 1 / camera.within(WORKING_PIXELS).focal_px


class UnreadableFrameError(Exception):
    """One frame's picture cannot be used. The rest of the recording may be fine."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One upright picture. It is decoded on request, so a frame that is dropped costs nothing."""

    time_s: float
    name: str
    camera: Camera
    """Of the picture at its working size."""
    size: tuple[int, int]
    """The width and height at which it was recorded."""
    decode: Callable[[bool], Image]
    """The picture at any size, in colour if the argument is true."""
    gps: GpsFix | None = None
    attitude: Floats | None = None
    """From the camera to east, north and up, by compass and accelerometer."""
    quarter_turns: int = 0
    """How often the stored picture was turned anticlockwise to make it upright."""

    @property
    def prior(self) -> Prior:
        if self.attitude is None:
            return Prior(self.gps)
        heading_deg = math.degrees(math.atan2(self.attitude[0, 2], self.attitude[1, 2])) % 360
        level = np.allclose(self.attitude[2], (0, -1, 0), atol=1e-9)  # The log has no tilt to tell of.
        return Prior(self.gps, heading_deg=heading_deg, up_in_camera=None if level else self.attitude[2])

    def grey(self) -> Image:
        return self.camera.fit(to_grey(self.decode(False)))

    def colour(self) -> Image:
        image = self.camera.fit(self.decode(True))
        return cv2.cvtColor(image, cv2.COLOR_GRAY2BGR) if image.ndim == 2 else image


@dataclass(eq=False)
class Recording:
    """Frames in the order of their times. Iterating again starts from the beginning."""

    name: str
    frames: Callable[[], Iterator[Frame]]
    length: int | None
    """None for a live source."""
    calibrated: bool
    """False if the intrinsics are a guess."""
    start_utc_s: float | None = None
    """The Unix time of the first frame, where the frames' own times are not Unix times."""
    heights: Heights = "sea level"
    """What the frames' GPS heights are above. EXIF's are above sea level."""
    stop: threading.Event = field(default_factory=threading.Event)
    """Set it to end playback, and any wait for a live frame."""
    is_video: bool = False
    """Whether the frames are known to be one camera's sequence in time order, and not loose photos."""
    poses: Trajectory | None = None
    """The source's own world-from-camera poses of the upright frames, at the frames' times."""
    poses_metric: bool = True
    """Whether those poses are in metres."""

    def __iter__(self) -> Iterator[Frame]:
        return self.frames()

    @property
    def is_live(self) -> bool:
        return self.length is None


def to_grey(image: Image) -> Image:
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)


def working_camera(
    calibration: Calibration | None,
    width: int,
    height: int,
    quarter_turns: int = 0,
    focal_35mm: float | None = None,
) -> Camera:
    """The camera of upright frames of this size: calibrated, or else from EXIF, or else typical."""
    if calibration:
        return calibration.for_images(width, height, quarter_turns).within(WORKING_PIXELS)
    focal_px = (focal_35mm or _TYPICAL_FOCAL_35MM) / _DIAGONAL_35MM * math.hypot(width, height)
    return Camera.centred(width, height, focal_px).within(WORKING_PIXELS)
