"""ROS 1 bags, ROS 2 bags and MCAP files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.rosbag1 import ReaderError as Reader1Error
from rosbags.rosbag2 import ReaderError as Reader2Error
from rosbags.typesys import Stores, get_typestore

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.readers.calibration import Calibration
from slam_core.recordings.recording import Frame, Recording, UnreadableFrameError, working_camera
from slam_core.runtime.progress import Progress

_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
# encoding: (channels, conversion to BGR or grey)
_ENCODINGS: dict[str, tuple[int, int | None]] = {
    "mono8": (1, None),
    "8UC1": (1, None),
    "bgr8": (3, None),
    "8UC3": (3, None),
    "rgb8": (3, cv2.COLOR_RGB2BGR),
    "bgra8": (4, cv2.COLOR_BGRA2BGR),
    "rgba8": (4, cv2.COLOR_RGBA2BGR),
    "yuv422": (2, cv2.COLOR_YUV2BGR_UYVY),
    "yuv422_yuy2": (2, cv2.COLOR_YUV2BGR_YUY2),
    "bayer_rggb8": (1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr8": (1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg8": (1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg8": (1, cv2.COLOR_BayerGB2BGR),
}


def open_bag(path: Path, topic: str, calibration: Calibration | None, progress: Progress) -> Recording:
    """Without a topic, the first of images that are not depth. Its `camera_info` is the calibration."""
    with _reading(path) as reader:
        topics = sorted(
            {c.topic for c in reader.connections if c.msgtype in _IMAGES},
            key=lambda name: ("depth" in name, name),
        )
        if not topics or (topic and topic not in topics):
            raise InputError(
                f"{path} has no image topic {topic}: choose from {', '.join(topics) or 'another bag'}"
            )
        if not topic and len(topics) > 1:
            progress.note(f"using the topic {topics[0]}. Write {path}#TOPIC for another")
        topic = topic or topics[0]
        length = sum(connection.msgcount for connection in reader.connections if connection.topic == topic)
    calibration = calibration or _camera_info(path, topic)
    try:
        height, width = _picture(next(messages(path, topic))[1], False).shape[:2]
    except (UnreadableFrameError, StopIteration) as error:
        raise InputError(f"{path} has no usable picture on {topic} ({error}): choose another topic") from None
    camera = working_camera(calibration, width, height)

    def frames() -> Iterator[Frame]:
        for index, (time_s, message) in enumerate(messages(path, topic)):
            yield Frame(time_s, f"frame{index:06d}", camera, (width, height), partial(_picture, message))

    return Recording(str(path), frames, length, calibration is not None, is_video=True)


def topics_of(path: Path, message_type: str) -> list[str]:
    with _reading(path) as reader:
        return sorted(
            {connection.topic for connection in reader.connections if connection.msgtype == message_type}
        )


def messages(path: Path, topic: str) -> Iterator[tuple[float, Any]]:
    """Each with its header's time, or else the time at which it was recorded."""
    with _reading(path) as reader:
        for connection, recorded_ns, data in reader.messages(
            [c for c in reader.connections if c.topic == topic]
        ):
            message: Any = reader.deserialize(data, connection.msgtype)
            yield (
                (message.header.stamp.sec + message.header.stamp.nanosec / 1e9) or recorded_ns / 1e9,
                message,
            )


@contextmanager
def _reading(path: Path) -> Iterator[AnyReader]:
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
            yield reader
    except (AnyReaderError, Reader1Error, Reader2Error) as error:
        raise InputError(f"{path} is not a readable bag ({error}): reindex it, or copy it again") from None


def _camera_info(path: Path, topic: str) -> Calibration | None:
    prefix = topic.removesuffix("/compressed").rpartition("/")[0]
    if (name := f"{prefix}/camera_info") not in topics_of(path, "sensor_msgs/msg/CameraInfo"):
        return None
    info = {key.lower(): value for key, value in vars(next(messages(path, name))[1]).items()}
    rectified = "rect" in topic
    pinhole = info["p"][[0, 5, 2, 6]] if rectified else info["k"][[0, 4, 2, 5]]
    fisheye = info["distortion_model"] in ("equidistant", "fisheye") and not rectified
    distortion = () if rectified else tuple(info["d"].tolist())
    size = (info["width"], info["height"])
    return (
        Calibration(
            f"{path}#{name}", size, tuple(pinhole.tolist()), distortion, "fisheye" if fisheye else "radtan"
        )
        if pinhole[0]
        else None
    )


def _picture(message: Any, colour: bool) -> Image:
    if hasattr(message, "format"):
        if (
            len(message.data) == 0
            or (image := cv2.imdecode(message.data, cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE))
            is None
        ):
            raise UnreadableFrameError("a compressed image cannot be decoded")
        return image
    if len(message.data) < message.height * message.step:
        raise UnreadableFrameError("an image is cut short")
    rows = message.data[: message.height * message.step].reshape(message.height, message.step)
    if message.encoding == "mono16":
        return np.ascontiguousarray(rows[:, 1 - message.is_bigendian : 2 * message.width : 2])
    if message.encoding not in _ENCODINGS:
        raise UnreadableFrameError(f"the encoding {message.encoding} is not supported")
    channels, conversion = _ENCODINGS[message.encoding]
    image = np.ascontiguousarray(
        rows[:, : message.width * channels].reshape(message.height, message.width, channels).squeeze()
    )
    return image if conversion is None else cv2.cvtColor(image, conversion)
