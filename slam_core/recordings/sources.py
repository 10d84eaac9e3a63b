"""From what the user names as SOURCE to a recording."""

from pathlib import Path

from slam_core.errors import InputError
from slam_core.progress import SILENT, Progress
from slam_core.readers.calibration import Calibration, read_calibration
from slam_core.recordings.folders import open_folder, open_images
from slam_core.recordings.photos import IMAGE_SUFFIXES
from slam_core.recordings.recording import Recording

DEFAULT_FPS = 30.0

_OWN_CALIBRATIONS = ("camera.yaml", "mav0/cam0/sensor.yaml", "cam0/sensor.yaml", "calib.txt")


def open_recording(
    source: str | Path, camera: Path | None = None, *, fps: float = DEFAULT_FPS, progress: Progress = SILENT
) -> Recording:
    """Open a video, an image, a folder of images, or a TUM, EuRoC or KITTI folder.

    `camera` is a calibration file. Without one, a folder's own is used. `fps` gives times to
    frames that have none.
    """
    if not 0 < fps < 1e4:
        raise InputError(f"a frame rate of {fps} is not possible: give frames a second")
    path = Path(source)
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")
    calibration = read_calibration(camera) if camera else _own_calibration(path)
    recording = _open(path, calibration, fps, progress)
    if not recording.calibrated:
        progress.note(
            "no calibration: starting from EXIF or a typical field of view. "
            "For the best accuracy give --camera, which `anchorslam calibrate` can make"
        )
    return recording


def _open(path: Path, calibration: Calibration | None, fps: float, progress: Progress) -> Recording:
    if path.is_dir():
        return open_folder(path, calibration, fps, progress)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return open_images(path.parent, [path], None, calibration, fps, progress)
    from slam_core.recordings.video import open_video  # FFmpeg is slow to load.

    return open_video(path, calibration, fps, progress)


def _own_calibration(source: Path) -> Calibration | None:
    own = (source / name for name in _OWN_CALIBRATIONS)
    return next((read_calibration(path) for path in own if path.is_file()), None)
