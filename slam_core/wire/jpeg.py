"""Encoding JPEGs for the wire, and decoding them within limits on their cost."""

import io
import re
import struct

import cv2
import numpy as np
import PIL.Image
from PIL.ExifTags import Base
from PIL.JpegImagePlugin import JpegImageFile

from slam_core.arrays import Image
from slam_core.errors import InputError, LimitError
from slam_core.geometry.camera import Camera
from slam_core.wire.messages import Jpeg

MAX_PIXELS = 16_000_000
_MAX_SCANS = 32  # A progressive JPEG has about ten, and each one costs a pass over the picture.
_MAX_SEGMENTS = 4096  # Bounds the time of the check itself.
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")  # Those left out have no length, or are not markers.
_START_OF_SCAN, _END_OF_IMAGE = b"\xda", b"\xd9"
_BROKEN = (OSError, SyntaxError, ValueError, EOFError, PIL.Image.DecompressionBombError)


def compress(image: Image, camera: Camera, quality: int, estimate_focal: bool = False) -> Jpeg:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
    return Jpeg(cv2.imencode(".jpg", camera.fit(image), options)[1].tobytes(), camera, estimate_focal)


def jpeg_size(data: bytes) -> tuple[int, int]:
    """The width and the height, from the header alone."""
    return _open(data).size


def check(image: Jpeg) -> None:
    """Refuse, without decoding it, a JPEG that is too costly to decode or does not fit its camera."""
    width, height = jpeg_size(image.data)
    if width * height > MAX_PIXELS:
        raise LimitError(f"{width}x{height} is over the limit of {MAX_PIXELS:,} pixels: shrink the image")
    if (width, height) != (image.camera.width, image.camera.height):
        raise InputError(
            f"the JPEG is {width}x{height} but its camera is {image.camera.width}x"
            f"{image.camera.height}: scale the intrinsics with the image"
        )
    if _count_scans(image.data) > _MAX_SCANS:
        raise LimitError(f"the JPEG has over {_MAX_SCANS} scans: send a baseline one")


def decompress(image: Jpeg) -> Image:
    """Check the JPEG, and decode it to grey."""
    check(image)
    try:
        picture = _open(image.data)
        picture.draft("L", picture.size)
        return np.asarray(picture.convert("L"))
    except _BROKEN:
        raise InputError("the JPEG is cut short or corrupt: send it whole") from None


def exif_orientation(data: bytes) -> int:
    """The orientation as EXIF numbers it: 1 for a picture that is stored upright."""
    try:
        return int(_open(data).getexif().get(Base.Orientation, 1))
    except (*_BROKEN, TypeError, struct.error):
        return 1


def _count_scans(data: bytes) -> int:
    """The scans of the first picture. A thumbnail's do not count, nor the video that ends a Motion Photo."""
    scans = place = 0
    for _ in range(_MAX_SEGMENTS):
        if not (marker := _MARKER.search(data, place)) or marker[1] == _END_OF_IMAGE:
            return scans
        scans += marker[1] == _START_OF_SCAN
        place = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    raise LimitError(f"the JPEG has over {_MAX_SEGMENTS} segments: encode it again")


def _open(data: bytes) -> JpegImageFile:
    try:
        return JpegImageFile(io.BytesIO(data))
    except _BROKEN:
        raise InputError("the image is not a JPEG: encode it as one") from None
