"""From what the user names as SOURCE to a recording."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT, Progress
from slam_io.calibration.files import Calibration, read_calibration
from slam_io.recordings.images.photos import IMAGE_SUFFIXES
from slam_io.recordings.layouts.folders import open_folder, open_images
from slam_io.recordings.layouts.nerfstudio import open_transforms, transforms_file
from slam_io.recordings.layouts.stray import is_stray_scan, open_stray_scan
from slam_io.recordings.recorder import was_calibrated
from slam_io.recordings.recording import Recording
from slam_io.recordings.video.connection import LiveSettings
from slam_io.recordings.video.file import open_video
from slam_io.recordings.video.live import is_live, open_live
from slam_io.text.names import is_file

DEFAULT_FPS = 30.0

_BAG_SUFFIXES = (".bag", ".mcap", ".db3")
_OWN_CALIBRATIONS = (
    "camera.yaml",
    "mav0/cam0/sensor.yaml",
    "cam0/sensor.yaml",
    "calib.txt",
    "camera_matrix.csv",
)


def open_recording(
    source: str | Path,
    camera: str | Path | None = None,
    *,
    fps: float = DEFAULT_FPS,
    progress: Progress = SILENT,
    live: LiveSettings | None = None,
) -> Recording:
    """Open a video, an image, a folder of images, a data set's folder, a bag, a webcam or a stream.

    `camera` is a calibration file. Without one, the source's own is used. `fps` gives times to
    frames that have none.
    """
    if not 0 < fps < 1e4:
        raise InputError(f"a frame rate of {fps} is not possible: give frames a second")
    calibration = read_calibration(Path(camera)) if camera else None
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
    """A ROS 2 folder, or a file that starts as a bag does."""
    if not is_file(path):
        return is_file(path / "metadata.yaml") and any(
            file.suffix in _BAG_SUFFIXES or file.suffix == ".zstd" for file in path.iterdir()
        )
    with path.open("rb") as file:
        return file.read(16).startswith((b"#ROSBAG", b"\x89MCAP")) or path.suffix.lower() in _BAG_SUFFIXES


def _open(
    path: Path, topic: str, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    if is_stray_scan(path):
        return open_stray_scan(path, calibration or _own_calibration(path, ["camera.yaml"]), fps, progress)
    if transforms := transforms_file(path):
        return open_transforms(transforms, calibration, fps, progress)
    calibration = calibration or _own_calibration(path)
    if is_bag(path):
        from slam_io.recordings.layouts.bags import open_bag

        return open_bag(path, topic, calibration, progress)
    if path.is_dir():
        return open_folder(path, calibration, fps, progress)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return open_images(path.parent, [path], None, calibration, fps, progress)
    return open_video(path, calibration, fps, progress)


def _own_calibration(source: Path, names: Sequence[str] = _OWN_CALIBRATIONS) -> Calibration | None:
    own = (source / name for name in names)
    return next((read_calibration(path) for path in own if path.is_file()), None)
