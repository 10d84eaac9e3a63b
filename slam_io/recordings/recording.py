"""Frames and recordings: the one interface to videos, photos, data sets, bags and live cameras."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.earth.geodesy import Geodetic, GpsFix, Heights
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory, upright_from_sensor
from slam_core.inertial.model import ImuLog
from slam_core.runtime.progress import Progress
from slam_core.wire.messages import Prior
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.attitude import PHONE_FROM_PORTRAIT
from slam_io.logs.gps import GpsTrack
from slam_io.masks.painting import PictureMask

WORKING_PIXELS = 1280 * 720
"""Larger frames are shrunk to this many pixels, together with their intrinsics."""

_T = TypeVar("_T")
_PORTRAIT_TURNS = 3  # Anticlockwise, from a phone's landscape sensor to its portrait picture.
_MAX_SQUASH = 0.03  # The relative change of aspect ratio that resizing a frame may cause.
_MAX_LATE_FRAMES = 5  # A stamp that goes back further means that the clock has restarted.
DIAGONAL_35MM = math.hypot(36, 24)
"""Of a full-frame sensor, in millimetres. EXIF gives focal lengths as their equivalent on it."""
_TYPICAL_FOCAL_35MM = 28.0  # A phone's main camera, and most webcams.


def working_pixel(camera: Camera) -> float:
    """One pixel at the working resolution, in normalized image coordinates (1 / focal length)."""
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
    """Gives the picture, in colour if the argument is true. It may not have the camera's size."""
    gps: GpsFix | None = None
    attitude: Floats | None = None
    """From the camera to east, north and up, by compass and accelerometer."""
    quarter_turns: int = 0
    """How often the stored picture was turned anticlockwise to make it upright."""
    mask: PictureMask | None = None
    """The part that `grey` and `colour` paint over."""
    exif_orientation: int = 1
    """How its photo is turned or mirrored in the file, as EXIF numbers it. 1 is upright."""
    focal_from_exif: bool = False
    """Whether the camera's focal length is the one in its photo's EXIF."""

    @property
    def prior(self) -> Prior:
        if self.attitude is None:
            return Prior(self.gps)
        heading_deg = math.degrees(math.atan2(self.attitude[0, 2], self.attitude[1, 2])) % 360
        level = np.allclose(self.attitude[2], (0, -1, 0), atol=1e-9)  # A heading alone says nothing of up.
        return Prior(self.gps, heading_deg=heading_deg, up_in_camera=None if level else self.attitude[2])

    @property
    def stored_size(self) -> tuple[int, int]:
        """The width and height before it was turned upright."""
        return (self.size[1], self.size[0]) if self.quarter_turns % 2 else self.size

    @property
    def phone_from_camera(self) -> Floats:
        """The rotation from the upright camera's axes to a phone's, whose back sensor lies in landscape."""
        stored_turns = _PORTRAIT_TURNS if self.stored_size[1] > self.stored_size[0] else 0
        return np.asarray(
            PHONE_FROM_PORTRAIT @ upright_from_sensor(_PORTRAIT_TURNS - stored_turns - self.quarter_turns)
        )

    def grey(self) -> Image:
        return self._prepared(to_grey(self.decode(False)))

    def colour(self) -> Image:
        image = self._prepared(self.decode(True))
        return cv2.cvtColor(image, cv2.COLOR_GRAY2BGR) if image.ndim == 2 else image

    def unmasked(self) -> Frame:
        """The frame as it was recorded, to show or to save."""
        return replace(self, mask=None)

    def _prepared(self, image: Image) -> Image:
        """The picture at the camera's size, and masked. One of another shape is never squashed."""
        height, width = image.shape[:2]
        if abs(width * self.camera.height / max(height * self.camera.width, 1) - 1) > _MAX_SQUASH:
            raise UnreadableFrameError(
                f"{self.name} is {width}x{height}, another shape than {self.size[0]}x{self.size[1]}"
            )
        image = self.camera.fit(image)
        return self.mask.paint_over(image) if self.mask else image


@dataclass(frozen=True)
class StartTime:
    """When a recording's first frame was taken."""

    utc_s: float
    basis: str
    """How that is known, in words for a note, such as "the video's creation time"."""


@dataclass
class Incidents:
    """What went wrong while frames were received or saved. It is reported once the results are written."""

    warnings: list[str] = field(default_factory=list)
    failure: InputError | None = None

    def fail(self, error: InputError) -> None:
        self.warnings.append(str(error))
        self.failure = self.failure or error

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


@dataclass(eq=False)
class Recording:
    """Frames in the order of their times. Iterating again starts from the beginning."""

    name: str
    frames: Callable[[], Iterator[Frame]]
    length: int | None
    """None for a live source."""
    calibrated: bool
    """False if the intrinsics are a guess."""
    start: StartTime | None = None
    """The Unix time of the first frame, if the frames' own times are not Unix times and it is known."""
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
    duration_s: float | None = None
    """From the first frame to the last, if that is known without reading them all."""
    seek: Callable[[int], Iterator[Iterator[Frame]]] | None = None
    """Gives `excerpts` by seeking, for a source that cannot be read through cheaply."""
    place: GpsFix | None = None
    """Roughly where it was made, if the file is tagged with that."""
    poses_up: Floats | None = None
    """The direction up in the frame of `poses`, where their format defines it."""
    poses_origin: Geodetic | None = None
    """Set if `poses` are a survey by GPS and INS, in metres east, north and up from here."""
    incidents: Incidents = field(default_factory=Incidents)
    imu: ImuLog | None = None
    """If set, a map takes its scale and its up from this."""
    device_poses: Trajectory | None = None
    """World-from-camera poses of the upright frames by the device's own tracking, in metres with z up.

    Unlike `poses` they may drift and jump, as WebXR's do, so a map takes only its scale and its up from them.
    """

    def __iter__(self) -> Iterator[Frame]:
        return self.frames()

    def mapped(self, change: Callable[[Frame], Frame]) -> Recording:
        """The same recording, with `change` applied to each frame as it is read."""
        return replace(self, frames=lambda: map(change, self))

    def with_gps(self, track: GpsTrack) -> Recording:
        """The same recording, whose frames carry the fixes of a track on their own clock."""
        return self.mapped(lambda frame: replace(frame, gps=track.at(frame.time_s)))

    def excerpts(self, count: int) -> Iterator[Iterator[Frame]]:
        """About `count` runs of frames that start evenly over the recording, for their pictures only.

        Take what is needed of one run before asking for the next.
        """
        if self.seek:
            return self.seek(count)
        return spread_runs(iter(self), self.length or 0, count)

    @property
    def odometry(self) -> Trajectory | None:
        """The poses that the device itself tracked. A survey's poses are ground truth, and never odometry."""
        return None if self.poses_origin else self.poses

    @property
    def is_live(self) -> bool:
        return self.length is None


def spread_runs(frames: Iterator[Frame], length: int, count: int) -> Iterator[Iterator[Frame]]:
    """Runs that start evenly over the first `length` frames, in one pass."""
    numbered = enumerate(frames)
    step = max(1, length // count)
    for number, frame in numbered:
        if number >= length:
            return
        if number % step == 0:
            yield itertools.chain([frame], (later for _, later in numbered))


def in_time_order(
    stamped: Iterable[tuple[float, _T]], period_s: float, name: str, progress: Progress
) -> Iterator[tuple[float, _T]]:
    """A stream's pictures with times that strictly increase. A note at the end says what was changed.

    A repeated stamp advances by `period_s`, the usual step. A clock that jumps back, as where two files were
    joined, is continued. A picture that is only a few steps late is dropped.
    """
    shift_s = 0.0
    changed = dropped = 0
    last_stamp_s = last_s = -math.inf
    for stamp_s, picture in stamped:
        if stamp_s < last_stamp_s - _MAX_LATE_FRAMES * period_s:
            shift_s = last_s + period_s - stamp_s
        elif stamp_s < last_stamp_s:
            dropped += 1
            continue
        # After repeated stamps the times may be ahead of the clock, and then catch up in small steps.
        last_s = max(stamp_s + shift_s, last_s + (period_s if stamp_s == last_stamp_s else 1e-4))
        last_stamp_s = stamp_s
        changed += last_s != stamp_s
        yield last_s, picture
    if changed or dropped:
        progress.note(
            f"the times of {name} repeat or go back: {changed} frames were timed by the frame rate, "
            f"and {dropped} that came out of order were skipped"
        )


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
    focal_px = (focal_35mm or _TYPICAL_FOCAL_35MM) / DIAGONAL_35MM * math.hypot(width, height)
    return Camera.centred(width, height, focal_px).within(WORKING_PIXELS)
