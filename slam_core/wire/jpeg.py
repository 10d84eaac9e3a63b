"""Images on the wire."""

import io

import cv2
import numpy as np
import PIL.Image
from PIL.JpegImagePlugin import JpegImageFile

from slam_core.arrays import Image
from slam_core.errors import InputError, LimitError
from slam_core.geometry.camera import Camera
from slam_core.wire.messages import Jpeg

MAX_PIXELS = 16_000_000
_MAX_SCANS = 32  # A progressive JPEG has about ten, and each one costs a pass over the picture.
_BROKEN = (OSError, SyntaxError, ValueError, EOFError, PIL.Image.DecompressionBombError)


def compress(image: Image, camera: Camera, quality: int, estimate_focal: bool = False) -> Jpeg:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
    return Jpeg(cv2.imencode(".jpg", camera.fit(image), options)[1].tobytes(), camera, estimate_focal)


def jpeg_size(data: bytes) -> tuple[int, int]:
    """The width and the height, from the header alone."""
    return _open(data).size


def check(image: Jpeg) -> None:
    """Refuse from its header what must not be decoded."""
    width, height = jpeg_size(image.data)
    if width * height > MAX_PIXELS:
        raise LimitError(f"{width}x{height} is over the limit of {MAX_PIXELS:,} pixels: shrink the image")
    if (width, height) != (image.camera.width, image.camera.height):
        raise InputError(
            f"the JPEG is {width}x{height} but its camera is {image.camera.width}x"
            f"{image.camera.height}: scale the intrinsics with the image"
        )
    if image.data.count(b"\xff\xda") > _MAX_SCANS:
        raise LimitError(f"the JPEG has over {_MAX_SCANS} scans: send a baseline one")


def decompress(image: Jpeg) -> Image:
    """The grey picture."""
    check(image)
    try:
        picture = _open(image.data)
        picture.draft("L", picture.size)
        return np.asarray(picture.convert("L"))
    except _BROKEN:
        raise InputError("the JPEG is cut short or corrupt: send it whole") from None


def _open(data: bytes) -> JpegImageFile:
    try:
        return JpegImageFile(io.BytesIO(data))
    except _BROKEN:
        raise InputError("the image is not a JPEG: encode it as one") from None
