"""ROS 1 bags, ROS 2 bags and MCAP files."""

from __future__ import annotations

import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore
from rosbags.typesys.store import Typestore

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.runtime.progress import Progress
from slam_io.calibration.files import from_camera_info
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.gps import GpsTrack, gps_track
from slam_io.recordings.images.discovery import is_derived_name
from slam_io.recordings.images.encodings import decode_message, full_scale, to_8_bits
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError, in_time_order, working_camera
from slam_io.text.documents import refusing_bad_values
from slam_io.text.names import some

_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_RECTIFIED = re.compile(
    r"(?<![a-z])(?<!non_)(?<!not_)(?<!un_)(rect|rectified|undistorted)(?![a-z])", re.IGNORECASE
)
_MAGIC = {b"#ROSBAG": ".bag", b"\x89MCAP0\r": ".mcap", b"SQLite ": ".db3"}
_BRIGHTNESS_SAMPLES = 5  # Frames from which the bit depth of 16-bit pictures is judged.


def open_bag(path: Path, topic: str, calibration: Calibration | None, progress: Progress) -> Recording:
    """Open an image topic, by default the first that is not depth or a mask, with `camera_info` and GPS."""
    with _reading(path) as reader:
        topic = _image_topic(reader, path, topic, progress)
        length = sum(connection.msgcount for connection in reader.connections if connection.topic == topic)
        duration_s = reader.duration / 1e9
    try:
        first = decode_message(next(messages(path, topic))[1], False)
    except (UnreadableFrameError, StopIteration) as error:
        raise InputError(f"{path} has no usable picture on {topic} ({error}): choose another topic") from None
    height, width = first.shape[:2]
    white = 256.0 if first.dtype == np.uint8 else _white(path, topic)
    calibration = calibration or _camera_info(path, topic)
    if calibration and _RECTIFIED.search(topic) and calibration.rectified_pinhole:
        calibration = calibration.rectified()
    camera = working_camera(calibration, width, height)
    gps = _gps(path, progress)
    period_s = duration_s / max(length - 1, 1)

    def frames(timed: Iterator[tuple[float, Any]]) -> Iterator[Frame]:
        for index, (time_s, message) in enumerate(timed):
            decode = partial(_picture, message, white)
            fix = gps.at(time_s) if gps else None
            yield Frame(time_s, f"frame{index:06d}", camera, (width, height), decode, fix)

    return Recording(
        str(path),
        lambda: frames(in_time_order(messages(path, topic), period_s, f"{path}#{topic}", progress)),
        length,
        calibration is not None,
        heights="ellipsoid",
        is_video=True,
        duration_s=duration_s,
        seek=lambda count: map(frames, _runs(path, topic, min(count, length))),
    )


def topics_of(path: Path, message_type: str) -> list[str]:
    with _reading(path) as reader:
        return sorted({c.topic for c in reader.connections if c.msgtype == message_type and c.msgcount})


def messages(path: Path, topic: str) -> Iterator[tuple[float, Any]]:
    """A topic's messages, each with its header's time, or else the time at which it was recorded."""
    with _reading(path) as reader:
        yield from _messages(reader, path, topic, None)


def _runs(path: Path, topic: str, count: int) -> Iterator[Iterator[tuple[float, Any]]]:
    """A topic's messages from each of `count` times that are spread over the bag."""
    with _reading(path) as reader:
        for run in range(count):
            yield _messages(reader, path, topic, reader.start_time + reader.duration * run // count)


def _messages(reader: AnyReader, path: Path, topic: str, start_ns: int | None) -> Iterator[tuple[float, Any]]:
    with _as_our_error(path):
        connections = [connection for connection in reader.connections if connection.topic == topic]
        for connection, recorded_ns, data in reader.messages(connections, start_ns):
            message: Any = reader.deserialize(data, connection.msgtype)
            stamp = message.header.stamp
            yield (stamp.sec + stamp.nanosec / 1e9) or recorded_ns / 1e9, message


@contextlib.contextmanager
def _as_our_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, UnreadableFrameError):
        raise
    except Exception as error:  # The library, its decompressors and SQLite each raise their own.
        raise InputError(f"{path} is not a readable bag ({error}): reindex it, or copy it again") from None


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[AnyReader]:
    """Open a bag through a plainly named link, as the library trusts extensions and makes URIs of paths."""
    with path.open("rb") if path.is_file() else contextlib.nullcontext() as file:
        suffix = _MAGIC.get(file.read(7), path.suffix.lower()) if file else ""
    with tempfile.TemporaryDirectory() as folder, _as_our_error(path):
        (link := Path(folder, f"recording{suffix}")).symlink_to(path.resolve())
        with AnyReader([link], default_typestore=_latest_types()) as reader:
            yield reader


@cache
def _latest_types() -> Typestore:
    """The message definitions for bags that hold none."""
    return get_typestore(Stores.LATEST)


def _image_topic(reader: AnyReader, path: Path, wanted: str, progress: Progress) -> str:
    found = {c.topic for c in reader.connections if c.msgtype in _IMAGES and c.msgcount}
    topics = sorted(
        found, key=lambda name: ("depth" in name.lower() or any(map(is_derived_name, name.split("/"))), name)
    )
    if not topics or (wanted and wanted not in topics):
        raise InputError(
            f"{path} has no image topic {wanted}: choose from {', '.join(topics) or 'another bag'}"
        )
    if not wanted and len(topics) > 1:
        progress.note(
            f"using the topic {topics[0]}, and not {some(topics[1:])}. Write {path}#TOPIC for another"
        )
    return wanted or topics[0]


def _camera_info(path: Path, topic: str) -> Calibration | None:
    """The calibration in the `camera_info` of the topic's namespace, or of the nearest above it."""

    def namespace(name: str) -> str:
        return name.removesuffix("camera_info").removesuffix("info/")  # As the RealSense SDK records it.

    names = [
        name for name in topics_of(path, "sensor_msgs/msg/CameraInfo") if topic.startswith(namespace(name))
    ]
    if not (name := max(names, key=lambda name: len(namespace(name)), default=None)):
        return None
    info = {key.lower(): _plain_value(value) for key, value in vars(next(messages(path, name))[1]).items()}
    if not info["k"][0]:  # ROS publishes zeros for an uncalibrated camera.
        return None
    if _RECTIFIED.search(topic):
        if info["roi"]["do_rectify"] and info["roi"]["width"] not in (0, info["width"]) and any(info["d"]):
            raise InputError(
                f"{path}#{topic} is a rectified region of interest, which is not supported: use the raw topic"
            )
        info |= {"distortion_model": "", "d": []}
    with refusing_bad_values(f"{path}#{name}", "is not a usable calibration", "give --camera"):
        return from_camera_info(info, f"{path}#{name}")


def _gps(path: Path, progress: Progress) -> GpsTrack | None:
    """The first NavSatFix topic. Its heights are ellipsoidal, and a status below 0 means no fix."""
    if not (topics := topics_of(path, "sensor_msgs/msg/NavSatFix")):
        return None
    rows = [
        (time_s, fix.latitude, fix.longitude, fix.altitude, np.sqrt(max(fix.position_covariance[0], 0)))
        for time_s, fix in messages(path, topics[0])
        if fix.status.status >= 0
    ]
    if track := gps_track(np.reshape(rows, (-1, 5)), "ellipsoid", f"{path}#{topics[0]}"):
        progress.note(
            f"using the GPS on {topics[0]}" + (f", and not {some(topics[1:])}" if topics[1:] else "")
        )
    return track


def _plain_value(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else getattr(value, "__dict__", value)


def _white(path: Path, topic: str) -> float:
    """The pixel value that stands for white in all of a topic's frames, judged from a few of them."""
    images = []
    for run in _runs(path, topic, _BRIGHTNESS_SAMPLES):
        with contextlib.suppress(UnreadableFrameError):
            images += [decode_message(message, False) for _, message in itertools.islice(run, 1)]
    return full_scale(images)


def _picture(message: Any, white: float, colour: bool) -> Image:
    return to_8_bits(decode_message(message, colour), white)
