"""Users' files: recordings, calibrations and trajectories."""

import os
from pathlib import Path

from anchorslam.api.arguments import Source, StrPath, path_or_none
from anchorslam.api.progress import OnProgress, reporter
from map_builder.calibration import checkerboard
from slam_core.errors import InputError
from slam_core.features.xfeat.weights import install_weights
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_io.calibration.files import read_calibration, write_calibration
from slam_io.logs import poses
from slam_io.recordings import sources
from slam_io.recordings.recording import Recording
from slam_io.recordings.video.connection import LiveSettings


def open_recording(
    source: StrPath,
    camera: Camera | StrPath | None = None,
    *,
    fps: float = 30.0,
    progress: OnProgress = None,
    live: LiveSettings | None = None,
) -> Recording:
    """Open a video, a folder of images, a data set, an app's export, a ROS bag, a webcam or a stream.

    `camera` is a `Camera` or a calibration file. Without one, the source's own is used, or else a guess.
    `fps` gives times to frames that have none.
    """
    source = source if isinstance(source, str) else Path(source)
    return sources.open_recording(source, camera, fps=fps, progress=reporter(progress), live=live)


def read_camera(path: StrPath, size: tuple[int, int] | None = None, *, progress: OnProgress = None) -> Camera:
    """Read a calibration of OpenCV, ROS, Kalibr, EuRoC, VINS, ORB-SLAM3, KITTI or COLMAP.

    `size` is the width and height of your images, to which the camera is scaled. It is needed if the file
    names none.
    """
    calibration = read_calibration(Path(path), progress=reporter(progress))
    if not (size := size or calibration.size):
        raise InputError(f"{os.fspath(path)} names no image size: give `size=(width, height)`")
    return calibration.for_images(*size)


def write_camera(path: StrPath, camera: Camera) -> None:
    """Write a calibration in OpenCV's YAML."""
    write_calibration(Path(path), camera)


def read_trajectory(path: StrPath, *, progress: OnProgress = None) -> Trajectory:
    """Read world-from-camera poses in the format of TUM, KITTI, EuRoC or VINS."""
    return poses.read_trajectory(Path(path), reporter(progress))


def write_trajectory(path: StrPath, trajectory: Trajectory) -> None:
    """Write world-from-camera poses in TUM's format."""
    trajectory.write(Path(path))


def calibrate(
    source: Source, *, board: tuple[int, int] = (9, 6), fisheye: bool = False, progress: OnProgress = None
) -> checkerboard.Calibrated:
    """Fit a camera to a video of a checkerboard. `board` counts its inner corners, across and down."""
    progress = reporter(progress)
    corners = checkerboard.parse_board("x".join(map(str, board)))
    recording = source if isinstance(source, Recording) else sources.open_recording(os.fspath(source))
    return checkerboard.calibrate(recording, corners, fisheye, checkerboard.CalibrationSettings(), progress)


def install_models(source: StrPath | None = None, *, progress: OnProgress = None) -> Path:
    """Download the learned features' weights, or take them from the file `source`. Returns where they are."""
    return install_weights(path_or_none(source), reporter(progress))
