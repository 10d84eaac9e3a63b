"""Image files: their upright size, their EXIF, and their pixels."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pi_heif
import PIL.Image
from PIL import ImageOps
from PIL.ExifTags import GPS, IFD, Base

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geodesy import TYPICAL_GPS_ACCURACY_M, GpsFix
from slam_core.recordings.recording import UnreadableFrameError

pi_heif.register_heif_opener()

_HEIF = {".heic", ".heif"}
IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm"} | _HEIF
_QUARTER_TURNS = {3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}  # By EXIF orientation.
_UNREADABLE = (OSError, ValueError, SyntaxError, PIL.Image.DecompressionBombError)
_BAD_EXIF = (KeyError, ValueError, TypeError, ZeroDivisionError, InputError)


@dataclass(frozen=True)
class Photo:
    """What a file says of itself, read without decoding it."""

    path: Path
    width: int
    height: int
    quarter_turns: int
    focal_35mm: float | None
    taken_utc_s: float | None
    gps: GpsFix | None
    heading_deg: float | None

    @staticmethod
    def open(path: Path) -> Photo:
        try:
            with PIL.Image.open(path) as picture:
                exif = PIL.Image.Image.getexif(picture)  # PNG's own would decode the picture.
                details, gps = exif.get_ifd(IFD.Exif), exif.get_ifd(IFD.GPSInfo)
                turns = _QUARTER_TURNS.get(exif.get(Base.Orientation, 1), 0)
                width, height = picture.size[::-1] if turns % 2 else picture.size
                turns = _QUARTER_TURNS.get(picture.info.get("original_orientation") or 0, turns)
        except _UNREADABLE as error:
            raise UnreadableFrameError(f"{path.name} is not a readable image") from error
        return Photo(
            path,
            width,
            height,
            turns,
            _focal_35mm(details),
            _taken_utc_s(details),
            _fix(gps),
            _heading_deg(gps),
        )

    def decode(self, colour: bool) -> Image:
        """The upright picture."""
        try:
            image = _decode_heif(self.path) if self.path.suffix.lower() in _HEIF else None
            if image is None:
                # Only JPEG is cheaper to decode as grey. Others turn grey exactly as live frames do.
                as_grey = not colour and self.path.suffix.lower() in (".jpg", ".jpeg")
                mode = cv2.IMREAD_GRAYSCALE if as_grey else cv2.IMREAD_ANYCOLOR
                image = cv2.imdecode(np.fromfile(self.path, np.uint8), mode)
        except (*_UNREADABLE, cv2.error) as error:
            raise UnreadableFrameError(f"{self.path.name} cannot be decoded") from error
        if image is None:
            raise UnreadableFrameError(f"{self.path.name} cannot be decoded")
        return image


def _decode_heif(path: Path) -> Image:
    with PIL.Image.open(path) as picture:
        upright = ImageOps.exif_transpose(picture).convert("RGB")
    return cv2.cvtColor(np.asarray(upright), cv2.COLOR_RGB2BGR)


def _focal_35mm(details: Mapping[int, Any]) -> float | None:
    with contextlib.suppress(*_BAD_EXIF):
        if focal := details.get(Base.FocalLengthIn35mmFilm):
            return float(focal)
        mm_per_unit = {2: 25.4, 3: 10.0, 4: 1.0}[details.get(Base.FocalPlaneResolutionUnit, 2)]
        diagonal_px = math.hypot(details[Base.ExifImageWidth], details[Base.ExifImageHeight])
        diagonal_mm = diagonal_px / float(details[Base.FocalPlaneXResolution]) * mm_per_unit
        focal = float(details[Base.FocalLength]) * math.hypot(36, 24) / diagonal_mm
        return focal if 8 < focal < 1000 else None
    return None


def _taken_utc_s(details: Mapping[int, Any]) -> float | None:
    """A camera clock with no zone is read as UTC."""
    with contextlib.suppress(*_BAD_EXIF):
        fraction = str(details.get(Base.SubsecTimeOriginal, "")).strip("\0 ") or "0"
        zone = str(details.get(Base.OffsetTimeOriginal, "")).strip("\0 :") or "+00:00"
        text = f"{details[Base.DateTimeOriginal][:19]}.{fraction[:6]}{zone}"
        return datetime.strptime(text, "%Y:%m:%d %H:%M:%S.%f%z").astimezone(UTC).timestamp()
    return None


def _fix(gps: Mapping[int, Any]) -> GpsFix | None:
    def degrees(value: int, side: int, negative: str) -> float:
        size = sum(float(part) / 60**place for place, part in enumerate(gps[value]))
        return -size if str(gps.get(side, "")).upper().startswith(negative) else size

    with contextlib.suppress(*_BAD_EXIF):
        latitude = degrees(GPS.GPSLatitude, GPS.GPSLatitudeRef, "S")
        longitude = degrees(GPS.GPSLongitude, GPS.GPSLongitudeRef, "W")
        sign = -1 if gps.get(GPS.GPSAltitudeRef) in (1, b"\x01") else 1
        height_m = sign * float(gps[GPS.GPSAltitude]) if GPS.GPSAltitude in gps else None
        accuracy_m = float(gps.get(GPS.GPSHPositioningError) or TYPICAL_GPS_ACCURACY_M)
        return GpsFix(latitude, longitude, height_m, accuracy_m) if latitude or longitude else None
    return None


def _heading_deg(gps: Mapping[int, Any]) -> float | None:
    with contextlib.suppress(*_BAD_EXIF):
        return heading if math.isfinite(heading := float(gps[GPS.GPSImgDirection])) else None
    return None
