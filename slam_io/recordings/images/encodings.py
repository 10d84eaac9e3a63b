"""The pixel encodings of ROS's sensor_msgs/Image, and deep images brought down to 8 bits."""

import re
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_io.recordings.recording import UnreadableFrameError

_NAMED = re.compile(r"(mono|bgr|bgra|rgb|rgba|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_OPENCV_TYPE = re.compile(r"(8[us]|16[us]|32[sf]|64f)c([134]?)")
# name: (channels, conversion to BGR or grey). OpenCV names a Bayer pattern by its second row.
_COLOURS: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "bgr": (3, None),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "bgra": (4, cv2.COLOR_BGRA2BGR),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2BGR),
}
_PACKED_YUV = {
    **dict.fromkeys(("yuv422", "uyvy"), cv2.COLOR_YUV2BGR_UYVY),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), cv2.COLOR_YUV2BGR_YUY2),
}
_PLANAR_YUV = {"nv12": cv2.COLOR_YUV2BGR_NV12, "nv21": cv2.COLOR_YUV2BGR_NV21}
_MAX_PIXELS = 2**28  # A larger size in a message is damage.


def decode_message(message: Any, colour: bool) -> Floats:
    """The grey or BGR picture of an Image or a CompressedImage, at its own bit depth."""
    try:
        return _compressed(message, colour) if hasattr(message, "format") else _raw(message)
    except (cv2.error, ValueError):
        raise UnreadableFrameError("an image is cut short, or does not fit its encoding") from None


def full_scale(images: Sequence[Floats], steady: bool = True) -> float:
    """The value that stands for white. Cameras often put 10, 12 or 14 bits into 16.

    With `steady` false, each picture gets a scale of its own. Then only 12 and 16 bits are told apart,
    so that a dark picture does not get another scale than its neighbours.
    """
    brightest = max(float(np.nan_to_num(image[::4, ::4], posinf=0).max()) for image in images)
    is_float = images[0].dtype.kind == "f"
    scales = [2.0**bits for bits in ((8, 10, 12, 14, 16) if steady or is_float else (12, 16))]
    scales = [1.004, *scales] if is_float else scales
    return next((scale for scale in scales if brightest < scale), brightest)


def to_8_bits(image: Floats, white: float) -> Image:
    if image.dtype == np.uint8:
        return image
    return np.asarray(np.clip(np.nan_to_num(image * np.float32(256 / white)), 0, 255).astype(np.uint8))


def _compressed(message: Any, colour: bool) -> Floats:
    """Decode a CompressedImage. In a format such as "bayer_rggb8; png compressed" it is still a mosaic."""
    mosaic = re.match(r"bayer_[rgb]{4}", message.format.lower())
    mode = cv2.IMREAD_ANYCOLOR if colour or mosaic else cv2.IMREAD_GRAYSCALE
    if len(message.data) == 0 or (image := cv2.imdecode(message.data, mode | cv2.IMREAD_ANYDEPTH)) is None:
        raise UnreadableFrameError(f"an image in the format {message.format[:40]!r} cannot be decoded")
    conversion = _COLOURS.get(mosaic[0], (1, None))[1] if mosaic and image.ndim == 2 else None
    return image if conversion is None else cv2.cvtColor(image, conversion)


def _raw(message: Any) -> Floats:
    encoding = message.encoding.lower()
    if not 0 < message.height * message.width <= _MAX_PIXELS:
        raise ValueError("no size")
    if encoding in _PACKED_YUV:
        return cv2.cvtColor(_pixels(message, "u1", 2), _PACKED_YUV[encoding])
    if encoding in _PLANAR_YUV or encoding == "nv24":
        return _planar(message, encoding)
    if named := _NAMED.fullmatch(encoding):
        channels, conversion = _COLOURS[named[1]]
        kind = f"u{int(named[2]) // 8}"
    elif typed := _OPENCV_TYPE.fullmatch(encoding):
        channels = int(typed[2] or 1)
        conversion = None
        kind = f"{typed[1][-1].replace('s', 'i')}{int(typed[1][:-1]) // 8}"
    else:
        raise UnreadableFrameError(f"the encoding {message.encoding[:40]} is not a camera's")
    image = _pixels(message, kind, channels)
    image = image[..., 0] if channels == 1 else image
    if conversion is not None:
        return cv2.cvtColor(np.ascontiguousarray(image), conversion)
    return np.ascontiguousarray(image[..., :3] if channels == 4 else image)


def _pixels(message: Any, kind: str, channels: int) -> Floats:
    """(height, width, channels), without the padding of its rows, in this machine's byte order."""
    stored = np.dtype(("<", ">")[bool(message.is_bigendian)] + kind)
    rows = message.data[: message.height * message.step].reshape(message.height, message.step)
    values = np.ascontiguousarray(rows[:, : message.width * channels * stored.itemsize]).view(stored)
    return np.asarray(values.reshape(message.height, message.width, channels).astype(kind, copy=False))


def _planar(message: Any, encoding: str) -> Image:
    """Decode NV12, NV21 or NV24. Drivers disagree on `step`, so the data's length tells it."""
    height, width = message.height, message.width
    rows = 3 * height if encoding == "nv24" else 3 * height // 2
    step = message.step if width <= message.step <= len(message.data) // rows else len(message.data) // rows
    planes = message.data[: rows * step].reshape(rows, step)
    if step < width:
        raise ValueError("cut short")
    if encoding in _PLANAR_YUV:
        return cv2.cvtColor(np.ascontiguousarray(planes[:, :width]), _PLANAR_YUV[encoding])
    chroma = planes[height:].reshape(height, 2 * step)[:, : 2 * width].reshape(height, width, 2)
    halved = cv2.resize(np.ascontiguousarray(chroma), (width // 2, height // 2), interpolation=cv2.INTER_AREA)
    return cv2.cvtColorTwoPlane(np.ascontiguousarray(planes[:height, :width]), halved, cv2.COLOR_YUV2BGR_NV12)
