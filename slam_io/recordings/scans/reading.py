"""A stored scan as a recording, with the phone's motion sensors and WebXR's poses."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory, upright_from_sensor
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.inertial.model import ImuLog, ImuRig, ImuSamples
from slam_core.runtime.progress import Progress
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.attitude import PHONE_FROM_PORTRAIT
from slam_io.recordings.recording import (
    WORKING_PIXELS,
    Frame,
    Recording,
    StartTime,
    UnreadableFrameError,
    working_camera,
)
from slam_io.recordings.scans.format import (
    HEADER,
    LOG,
    VIDEO,
    Batch,
    FrameEntry,
    frame_file,
    read_batches,
    read_header,
)
from slam_io.recordings.video.file import open_video

_Z_UP_FROM_Y_UP = Similarity(rotation=np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]))
_EXPECTED_FRAMES = 300  # Stands in for the length of a scan that is still arriving: half a minute.
_CHECK_EVERY_S = 0.05


def is_scan(path: Path) -> bool:
    return (path / HEADER).is_file() and (path / LOG).is_file()


def open_scan(
    folder: Path, calibration: Calibration | None, fps: float, progress: Progress, follow: bool = False
) -> Recording:
    """Open a scan. With `follow`, its frames are waited for until it is finished."""
    header = read_header(folder)
    if header.video_bytes:
        return replace(open_video(folder / VIDEO, calibration, fps, progress), name=str(folder))
    follow = follow and not header.finished

    def entries() -> Iterator[FrameEntry]:
        return chain.from_iterable(batch.frames for batch in _batches(folder, follow))

    if (first := next(entries(), None)) is None:
        raise InputError(f"{folder} has no frames: scan again")
    recording = Recording(
        str(folder),
        lambda: (_frame(folder, number, entry, calibration) for number, entry in enumerate(entries())),
        _EXPECTED_FRAMES if follow else sum(1 for _ in entries()),
        calibrated=bool(calibration or first.pinhole),
        start=StartTime(header.started_unix_s, "the time at which the scan was started"),
        is_video=True,
    )
    attach_sensors(recording, folder)
    return recording


def attach_sensors(recording: Recording, folder: Path) -> None:
    """Give the recording the readings and the poses that the scan has by now. No picture is opened."""
    batches = list(_batches(folder, follow=False))
    frames = [frame for batch in batches for frame in batch.frames]
    motion = np.array([reading for batch in batches for reading in batch.motion])
    if frames and len(motion):
        samples = ImuSamples(motion[:, 0], np.radians(motion[:, 4:]), motion[:, 1:4])
        phone_from_camera = PHONE_FROM_PORTRAIT @ upright_from_sensor(-frames[0].screen_deg // 90)
        recording.imu = ImuLog(samples, ImuRig(Rigid(phone_from_camera)))
    poses = [
        (frame.time_s, Rigid.from_quaternion(frame.pose[3:], frame.pose[:3]))
        for frame in frames
        if frame.pose
    ]
    if poses:
        recording.device_poses = Trajectory.of(poses).moved(_Z_UP_FROM_Y_UP)


def _batches(folder: Path, follow: bool) -> Iterator[Batch]:
    with (folder / LOG).open("rb") as log:
        while True:
            finished = read_header(folder).finished
            yield from read_batches(log, finished)
            if finished or not follow:
                return
            time.sleep(_CHECK_EVERY_S)


def _frame(folder: Path, number: int, entry: FrameEntry, calibration: Calibration | None) -> Frame:
    size = entry.width, entry.height
    own = None if calibration else entry.camera()
    path = folder / frame_file(number)
    return Frame(
        entry.time_s,
        path.name,
        own.within(WORKING_PIXELS) if own else working_camera(calibration, *size),
        size,
        partial(_decode, path),
        entry.location.fix() if entry.location else None,
    )


def _decode(path: Path, colour: bool) -> Image:
    """The stored pixels are upright, whatever their EXIF says."""
    mode = (cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE) | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), mode)
    except (OSError, cv2.error):
        image = None
    if image is None:
        raise UnreadableFrameError(f"{path.name} cannot be decoded")
    return image
