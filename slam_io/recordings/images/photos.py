"""Image files: their upright size, their EXIF, and their pixels."""

from __future__ import annotations

import contextlib
import math
import re
import struct
import warnings
import zipfile
import zlib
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
from slam_core.earth.geodesy import TYPICAL_GPS_ACCURACY_M, GpsFix
from slam_core.earth.geomagnetism import declination_deg
from slam_core.errors import InputError
from slam_io.recordings.images.encodings import full_scale, to_8_bits
from slam_io.recordings.recording import DIAGONAL_35MM, UnreadableFrameError

pi_heif.register_heif_opener()
warnings.filterwarnings("ignore", module=r"PIL\.TiffImagePlugin")  # Damaged EXIF counts as absent.

PhotoPath = Path | zipfile.Path
"""A file on disk, or in an archive."""

_MAX_FILE_BYTES = 2**30  # No more is read, which bounds what a ZIP member may unpack to.
_JPEG = {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
# Pillow decodes these. OpenCV, which is faster, decodes the rest.
_BY_PILLOW = {".heic", ".heif", ".hif", ".avif", ".tif", ".tiff"}
IMAGE_SUFFIXES = {".png", ".bmp", ".webp", ".pgm", ".ppm", ".pnm"} | _JPEG | _BY_PILLOW
QUARTER_TURNS = {3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}
"""By EXIF orientation, the anticlockwise turns that make a picture upright. Any mirroring comes first."""
MIRRORED = (2, 4, 5, 7)
"""The EXIF orientations that mirror."""
_PROJECTION = re.compile(rb"GPano:ProjectionType\W{1,8}(\w{1,30})")
_SPHERICAL_CAMERAS = re.compile(r"theta|insta360|arashi|gear 360|gopro (max|fusion)|qoocam", re.IGNORECASE)
_SWEPT_PANORAMA = 6  # Apple's value of CustomRendered.
UNREADABLE = (
    OSError,
    ValueError,
    SyntaxError,
    TypeError,
    EOFError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,  # A ZIP member that is encrypted, or compressed in an unknown way.
    PIL.Image.DecompressionBombError,
)
"""What opening or decoding a damaged image raises."""
_BAD_EXIF = (KeyError, ValueError, TypeError, ArithmeticError, InputError)


@dataclass(frozen=True)
class Photo:
    """An image file's upright size and EXIF data, read without decoding its pixels."""

    path: PhotoPath
    width: int
    height: int
    quarter_turns: int
    focal_35mm: float | None
    taken_utc_s: float | None
    gps: GpsFix | None
    heading_deg: float | None
    """From true north."""
    orientation: int = 1
    """As EXIF numbers it."""
    has_more_pages: bool = False
    """True for an animation or a TIFF stack, of which only the first picture is read."""

    @staticmethod
    def open(path: PhotoPath) -> Photo:
        try:
            with path.open("rb") as file, PIL.Image.open(file) as picture:
                exif = PIL.Image.Image.getexif(picture)  # PNG's own would decode the picture.
                details = exif.get_ifd(IFD.Exif)
                gps = exif.get_ifd(IFD.GPSInfo)
                orientation = exif.get(Base.Orientation, 1)
                # Pillow gives a TIFF's size upright already, and a HEIF has been turned by its decoder.
                swap = QUARTER_TURNS.get(orientation, 0) % 2 and picture.format != "TIFF"
                size = (picture.height, picture.width) if swap else picture.size
                turns = QUARTER_TURNS.get(picture.info.get("original_orientation") or orientation, 0)
                # A phone's JPEG or HEIF may also hold a preview, a gain map or depth.
                is_animated = getattr(picture, "is_animated", False)
                has_more_pages = is_animated and picture.format not in ("MPO", "HEIF")
                projection = _other_projection(picture, exif)
        except UNREADABLE as error:
            raise UnreadableFrameError(f"{path.name} is not a readable image") from error
        if projection:
            raise UnreadableFrameError(
                f"{path.name} is a 360° picture or a panorama ({projection}), and not a camera's own: "
                "export perspective views of it"
            )
        fix = _fix(gps)
        time_s = _taken_utc_s(details)
        heading_deg = _heading_deg(gps, fix, time_s)
        focal_mm = _focal_35mm(details)
        return Photo(path, *size, turns, focal_mm, time_s, fix, heading_deg, orientation, has_more_pages)

    @property
    def stored_size(self) -> tuple[int, int]:
        """The width and height before it is turned upright."""
        return (self.height, self.width) if self.quarter_turns % 2 else (self.width, self.height)

    def is_upright_shape(self, width: int, height: int) -> bool:
        """Whether a size can only be that of the upright picture, and not of the stored one."""
        return self.quarter_turns % 2 == 1 and (width - height) * (self.width - self.height) > 0

    def decode_unmirrored(self, colour: bool) -> Image:
        """The picture turned upright but not mirrored, so that a pose of the stored pixels can follow it."""
        image = self.decode(colour)
        if self.orientation not in MIRRORED:
            return image
        return np.ascontiguousarray(image[::-1] if self.quarter_turns % 2 else image[:, ::-1])

    def decode(self, colour: bool) -> Image:
        """The upright picture."""
        try:
            image = self._decode(colour)
        except (*UNREADABLE, cv2.error) as error:
            raise UnreadableFrameError(f"{self.path.name} cannot be decoded") from error
        return image if image.dtype == np.uint8 else to_8_bits(image, full_scale([image], steady=False))

    def _decode(self, colour: bool) -> Image:
        if self.path.suffix.lower() in _BY_PILLOW:
            return _decode_upright(self.path)
        # Only JPEG is cheaper to decode as grey. Others turn grey exactly as live frames do.
        as_grey = not colour and self.path.suffix.lower() in _JPEG
        mode = cv2.IMREAD_GRAYSCALE if as_grey else cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH
        with self.path.open("rb") as file:
            data = np.frombuffer(file.read(_MAX_FILE_BYTES), np.uint8)
        if (image := cv2.imdecode(data, mode | cv2.IMREAD_IGNORE_ORIENTATION)) is None:
            return _decode_upright(self.path)  # Its extension may be another format's.
        stored = image[:, ::-1] if self.orientation in MIRRORED else image
        return np.ascontiguousarray(np.rot90(stored, self.quarter_turns))


def _decode_upright(path: PhotoPath) -> Image:
    with path.open("rb") as file, PIL.Image.open(file) as picture:
        picture.load()
        upright = ImageOps.exif_transpose(picture)
    if upright.mode.startswith(("I", "F")) or upright.mode == "L":
        return np.asarray(upright)
    return cv2.cvtColor(np.asarray(upright.convert("RGB")), cv2.COLOR_RGB2BGR)


def _other_projection(picture: PIL.Image.Image, exif: PIL.Image.Exif) -> str | None:
    """The name of the projection, if the picture says that it is stitched."""
    xmp = picture.info.get("xmp") or b""
    if found := _PROJECTION.search(xmp.encode() if isinstance(xmp, str) else bytes(xmp)):
        return found[1].decode()
    make = exif.get(Base.Make)
    if picture.width == 2 * picture.height and _SPHERICAL_CAMERAS.search(f"{make} {exif.get(Base.Model)}"):
        return "equirectangular"
    swept = make == "Apple" and exif.get_ifd(IFD.Exif).get(Base.CustomRendered) == _SWEPT_PANORAMA
    return "cylindrical" if swept else None


def _focal_35mm(details: Mapping[int, Any]) -> float | None:
    """The 35 mm equivalent focal length: as stated, or else from the sensor's size. None if implausible."""
    with contextlib.suppress(*_BAD_EXIF):
        if focal := details.get(Base.FocalLengthIn35mmFilm):
            return float(focal) if 4 < float(focal) < 2000 else None
        mm_per_unit = {2: 25.4, 3: 10.0, 4: 1.0}[details.get(Base.FocalPlaneResolutionUnit, 2)]
        diagonal_px = math.hypot(details[Base.ExifImageWidth], details[Base.ExifImageHeight])
        diagonal_mm = diagonal_px / float(details[Base.FocalPlaneXResolution]) * mm_per_unit
        focal = float(details[Base.FocalLength]) * DIAGONAL_35MM / diagonal_mm
        return focal if 8 < focal < 1000 else None
    return None


def _taken_utc_s(details: Mapping[int, Any]) -> float | None:
    """The time of capture. A camera clock with no zone is read as UTC."""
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
        sign = -1 if gps.get(GPS.GPSAltitudeRef) in (1, 3, b"\x01", b"\x03") else 1
        height_m = sign * float(gps[GPS.GPSAltitude]) if GPS.GPSAltitude in gps else None
        accuracy_m = float(gps.get(GPS.GPSHPositioningError) or TYPICAL_GPS_ACCURACY_M)
        return GpsFix(latitude, longitude, height_m, accuracy_m) if latitude or longitude else None
    return None


def _heading_deg(gps: Mapping[int, Any], fix: GpsFix | None, taken_utc_s: float | None) -> float | None:
    with contextlib.suppress(*_BAD_EXIF):
        heading = float(gps[GPS.GPSImgDirection])
        if fix and str(gps.get(GPS.GPSImgDirectionRef, "")).upper().startswith("M"):
            heading += declination_deg(fix.latitude_deg, fix.longitude_deg, taken_utc_s)
        return heading if math.isfinite(heading) else None
    return None
