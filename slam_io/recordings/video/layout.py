"""How a video's stored pixels make its picture: cropping, fields, pixel shape, mirroring and rotation."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import av
import av.logging
import cv2
import numpy as np
from av.sidedata.sidedata import Type

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_io.calibration.intrinsics import Size

Crop = tuple[int, ...]
"""Pixels off the left, the right, the top and the bottom."""

NO_CROP: Crop = (0, 0, 0, 0)

_ONE_VIEW = (0, 8)  # Of FFmpeg's AVStereo3DType: 2D, and unspecified.
_RECTILINEAR = 4  # Of its AVSphericalProjection.


@dataclass(frozen=True)
class Layout:
    """The steps from a decoded picture to the upright one: crop, make pixels square, mirror, turn."""

    decoded: Size
    crop: Crop
    pixel_aspect: float
    mirrored: bool
    quarter_turns: int
    """Anticlockwise, after any mirroring."""

    @staticmethod
    def of(picture: av.VideoFrame, stream: Any, name: str, crop: Crop = NO_CROP) -> Layout:
        """Read the layout from a picture's side data. 360° and stereo video are refused."""
        if fault := _other_projection(picture):
            raise InputError(f"{name} {fault}: export one flat view of it")
        mirrored, angle_deg = _display(picture)
        if abs(angle_deg - 90 * round(angle_deg / 90)) > 1:
            raise InputError(
                f"{name} has a rotation of {angle_deg:.0f}°, which is no quarter turn: export it again"
            )
        aspect = float(stream.sample_aspect_ratio or 1)
        fits = sum(crop[:2]) < picture.width and sum(crop[2:]) < picture.height
        return Layout(
            (picture.width, picture.height),
            crop if fits else NO_CROP,
            aspect if 0.2 < aspect < 5 and abs(aspect - 1) > 0.005 else 1.0,
            mirrored,
            round(angle_deg / 90) % 4,
        )

    @property
    def stored(self) -> Size:
        """The size after cropping."""
        return self.decoded[0] - sum(self.crop[:2]), self.decoded[1] - sum(self.crop[2:])

    @property
    def square(self) -> Size:
        """The size with square pixels, before it is turned."""
        return round(self.stored[0] * self.pixel_aspect), self.stored[1]

    @property
    def size(self) -> Size:
        """Of the upright picture."""
        return self._turned(self.square)

    def upright(self, picture: av.VideoFrame, size: Size | None = None, *, colour: bool) -> Image:
        """The picture in 8 bits as a player shows it, at this size or its own."""
        wanted = self._turned(size or self.size)
        pixels = "bgr24" if colour else "gray"
        if any(self.crop) or picture.interlaced_frame:
            image: Image = picture.to_ndarray(format=pixels)
            image = _first_field(image) if picture.interlaced_frame else image
            left, _, top, _ = self.crop
            image = image[top : top + self.stored[1], left : left + self.stored[0]]
            image = cv2.resize(image, wanted, interpolation=cv2.INTER_AREA)
        else:
            image = picture.reformat(*wanted, pixels, interpolation="AREA").to_ndarray()
        return np.ascontiguousarray(np.rot90(image[:, ::-1] if self.mirrored else image, self.quarter_turns))

    def _turned(self, size: Size) -> Size:
        return (size[1], size[0]) if self.quarter_turns % 2 else size


def container_crop(container: Any) -> Crop:
    """An MP4's clean aperture or Matroska's pixel crop, which PyAV shows only in FFmpeg's description."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)  # The description is made of log messages.
    try:
        found = re.search(r"(?im)^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", container.dumps_format())
    except UnicodeError:
        return NO_CROP
    finally:
        av.logging.set_level(level)
    return tuple(map(int, found.groups())) if found else NO_CROP


def _side_data(picture: av.VideoFrame, kind: Type) -> list[int] | None:
    data = picture.side_data.get(kind)
    return None if data is None else np.frombuffer(bytes(data), np.int32, data.buffer_size // 4).tolist()


def _other_projection(picture: av.VideoFrame) -> str | None:
    if (sphere := _side_data(picture, Type.SPHERICAL)) and sphere[0] != _RECTILINEAR:
        return "is a 360° video (it has spherical metadata)"
    if (stereo := _side_data(picture, Type.STEREO3D)) and stereo[0] not in _ONE_VIEW:
        return "is a stereo video, with two views in each picture"
    return None


def _display(picture: av.VideoFrame) -> tuple[bool, float]:
    """Whether the display matrix mirrors, and its anticlockwise angle after that.

    The matrix takes a stored pixel (x, y) to (a x + c y, b x + d y).
    """
    a, b, _, c, d, *_ = _side_data(picture, Type.DISPLAYMATRIX) or (1, 0, 0, 0, 1)
    mirrored = a * d - b * c < 0
    return mirrored, math.degrees(math.atan2(b, -a) if mirrored else math.atan2(-b, a))


def _first_field(image: Image) -> Image:
    """Replace the odd rows, which were taken at another time, by the mean of their neighbours."""
    image = image.copy()
    image[1:-1:2] = (image[:-2:2].astype(np.uint16) + image[2::2]) // 2
    return image
