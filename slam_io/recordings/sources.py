"""Recognizing the format of a SOURCE argument, and opening it as a recording."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import SILENT, Progress
from slam_io.calibration.files import read_calibration
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.captures.nerfstudio import open_transforms, transforms_file
from slam_io.recordings.captures.polycam import open_polycam, polycam_photos
from slam_io.recordings.captures.record3d import is_record3d, open_record3d
from slam_io.recordings.captures.scanner_app import is_scanner_app_export, open_scanner_app_export
from slam_io.recordings.captures.stray import is_stray_scan, open_stray_scan
from slam_io.recordings.images.discovery import image_files
from slam_io.recordings.images.photos import IMAGE_SUFFIXES
from slam_io.recordings.layouts.folders import open_folder, open_images
from slam_io.recordings.layouts.kitti_raw import kitti_raw_cameras, open_kitti_raw
from slam_io.recordings.recorder import was_calibrated
from slam_io.recordings.recording import Recording
from slam_io.recordings.scans.reading import is_scan, open_scan
from slam_io.recordings.two_views import find_half, with_one_view
from slam_io.recordings.video.connection import LiveSettings
from slam_io.recordings.video.file import open_video
from slam_io.recordings.video.live import is_live, open_live
from slam_io.text.names import is_file, some

DEFAULT_FPS = 30.0

_BAG_SUFFIXES = (".bag", ".mcap", ".db3")
# The formats that bring their own poses and intrinsics: how each is recognized, and how it is opened.
_CAPTURES = (
    (is_scan, open_scan),
    (is_stray_scan, open_stray_scan),
    (transforms_file, open_transforms),
    (is_scanner_app_export, open_scanner_app_export),
    (is_record3d, open_record3d),
    (polycam_photos, open_polycam),
    (kitti_raw_cameras, open_kitti_raw),
)
_OWN_CALIBRATIONS = (
    "camera.yaml",
    "mav0/cam0/sensor.yaml",
    "cam0/sensor.yaml",
    "sensor.yaml",
    "calib.txt",
    "camera_matrix.csv",
)


def open_recording(
    source: str | Path,
    camera: Camera | str | os.PathLike[str] | None = None,
    *,
    fps: float = DEFAULT_FPS,
    progress: Progress = SILENT,
    live: LiveSettings | None = None,
) -> Recording:
    """Open a video, images, a data set, an app's export, a bag, a webcam or a stream.

    `camera` may be a calibration file. Without one, the source's own is used. `fps` gives times to
    frames that have none.
    """
    if not 0 < fps < 1e4:
        raise InputError(f"a frame rate of {fps} is not possible: give frames a second")
    calibration = None
    if isinstance(camera, Camera):
        calibration = Calibration.of(camera)
    elif camera:
        calibration = read_calibration(Path(camera), str(source), progress)
    path, topic = split_topic(source)
    if isinstance(source, str) and is_live(source) and not (path.is_file() or path.is_dir()):
        recording = open_live(source, calibration, live or LiveSettings(), progress)
    elif not path.exists():
        raise InputError(f"{source} does not exist: check the path")
    else:
        trusted = was_calibrated(path) or calibration is not None
        recording = _open(path, topic, calibration, fps, progress)
        recording = replace(recording, calibrated=recording.calibrated and trusted)
    if not recording.calibrated:
        progress.note(
            "no calibration: the focal length starts from EXIF or a typical field of view, and is "
            "estimated where there is a map. For the best accuracy give --camera, "
            "which `anchorslam calibrate` makes"
        )
    return recording


def split_topic(source: str | Path) -> tuple[Path, str]:
    """The path and the topic of BAG#TOPIC. The topic is empty for any other source."""
    name, _, topic = str(source).rpartition("#")
    names_topic = name and not os.path.lexists(source) and is_bag(Path(name))
    return (Path(name), topic) if names_topic else (Path(source), "")


def is_bag(path: Path) -> bool:
    """Whether it is a ROS 2 bag's folder, or a file with a bag's magic bytes or extension."""
    if not is_file(path):
        return is_file(path / "metadata.yaml") and any(
            file.suffix in _BAG_SUFFIXES or file.suffix == ".zstd" for file in path.iterdir()
        )
    with path.open("rb") as file:
        return file.read(16).startswith((b"#ROSBAG", b"\x89MCAP")) or path.suffix.lower() in _BAG_SUFFIXES


def _open(
    path: Path, topic: str, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    for is_format, open_format in _CAPTURES:
        if is_format(path):
            return open_format(path, calibration, fps, progress)
    inside = [child for child in path.glob("[!._]*") if child.is_dir()]
    captures = [child for child in inside if any(is_format(child) for is_format, _ in _CAPTURES)]
    if captures:  # Unpacking an app's archive often puts its folder inside another.
        if len(inside) > 1 or image_files(path):
            progress.note(
                f"the poses of {some([c.name for c in captures])} are not used: give one as the source"
            )
        else:
            return _open(captures[0], topic, calibration, fps, progress)
    own = (path / name for name in _OWN_CALIBRATIONS)
    calibration = calibration or next(
        (read_calibration(file, "", progress) for file in own if file.is_file()), None
    )
    try:
        recording = _open_pictures(path, topic, calibration, fps, progress)
    except InputError:
        # A calibration that does not fit the pictures may be that of one of two views in them.
        if calibration:
            with contextlib.suppress(InputError):
                if half := find_half(whole := _open_pictures(path, topic, None, fps, SILENT)):
                    return with_one_view(whole, half, calibration, progress)
        raise
    half = find_half(recording)
    return with_one_view(recording, half, calibration, progress) if half else recording


def _open_pictures(
    path: Path, topic: str, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    if is_bag(path):
        from slam_io.recordings.layouts.bags import open_bag  # The library is slow to load.

        return open_bag(path, topic, calibration, progress)
    if path.is_dir():
        return open_folder(path, calibration, fps, progress)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return open_images(path.parent, [path], None, calibration, fps, progress)
    if path.suffix.lower() == ".zip":
        raise InputError(f"{path} is an archive: unpack it, and give the folder")
    return open_video(path, calibration, fps, progress)
