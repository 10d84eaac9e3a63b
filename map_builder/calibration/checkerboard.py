"""A camera's intrinsics from a recording of a checkerboard (Zhang 2000)."""

import re
from dataclasses import dataclass

import cv2
import numpy as np

from slam_core.arrays import Floats, pixel_grid
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

_SEARCHED, _USED, _MIN_VIEWS = 120, 40, 6
_MAX_ERROR_PX = 1.5
_MIN_TILT_DEG = 8.0


@dataclass(frozen=True)
class Calibrated:
    """A camera as a checkerboard gave it, and how well it fits."""

    camera: Camera
    views: int
    error_px: float


def parse_board(text: str) -> tuple[int, int]:
    if (
        not (match := re.fullmatch(r"(\d{1,2})x(\d{1,2})", text.lower()))
        or min(int(match[1]), int(match[2])) < 3
    ):
        raise InputError(f"{text!r} is not a board: count its inner corners, and write them like 9x6")
    return int(match[1]), int(match[2])


def calibrate(recording: Recording, board: tuple[int, int], fisheye: bool, progress: Progress) -> Calibrated:
    if recording.length is None:
        raise InputError("calibration needs a finished recording: save one with `anchorslam track --record`")
    first, step = next(iter(recording)), recording.length // _SEARCHED + 1
    frames = (
        f
        for n, f in enumerate(progress.over(recording, "Finding the board", recording.length))
        if n % step == 0 and f.size == first.size
    )
    views = [
        corners
        for corners in THREADS.map(lambda frame: _corners(frame, board), frames)
        if corners is not None
    ]
    if len(views) < _MIN_VIEWS:
        raise InputError(
            f"a board of {board[0]}x{board[1]} inner corners shows in {len(views)} frames, and {_MIN_VIEWS} "
            "are needed: check --board, and keep all of the board in view"
        )
    views = views[:: len(views) // _USED + 1]
    camera, error_px, turns = _fit(views, board, first.camera, fisheye)
    normals = np.array([cv2.Rodrigues(turn)[0][:, 2] for turn in turns])
    if np.degrees(np.arccos(min(np.abs(normals @ normals.T).min(), 1))) < _MIN_TILT_DEG:
        raise InputError(
            "the board is seen from one direction only, which leaves the focal length open: "
            "tilt it in all directions"
        )
    if error_px > _MAX_ERROR_PX:
        raise InputError(
            f"the fit is {error_px:.1f} px off: "
            "keep the board flat and the focus fixed, move slowly, or try --fisheye"
        )
    return Calibrated(camera.resized(*first.size), len(views), error_px)


def _corners(frame: Frame, board: tuple[int, int]) -> Floats | None:
    try:
        found, corners = cv2.findChessboardCornersSB(frame.grey(), board, flags=cv2.CALIB_CB_ACCURACY)
    except UnreadableFrameError:
        return None
    return corners.reshape(-1, 2) if found else None


def _fit(
    views: list[Floats], board: tuple[int, int], guess: Camera, fisheye: bool
) -> tuple[Camera, float, list[Floats]]:
    grid = np.pad(pixel_grid(*board), ((0, 0), (0, 1))).astype(np.float32)
    size = (guess.width, guess.height)
    try:
        if fisheye:
            points = [grid[None].astype(float)] * len(views)
            pixels = [view[None].astype(float) for view in views]
            flags = cv2.CALIB_RECOMPUTE_EXTRINSIC | cv2.CALIB_FIX_SKEW
            error, matrix, distortion, turns, _ = cv2.fisheye.calibrate(
                points, pixels, size, np.zeros((3, 3)), np.zeros(4), flags=flags
            )
        else:
            error, matrix, distortion, turns, _ = cv2.calibrateCamera(
                [grid] * len(views), views, size, np.eye(3), np.zeros(5), flags=cv2.CALIB_FIX_K3
            )
    except cv2.error:
        raise InputError(
            "the views of the board do not determine the camera: tilt it, and move it to the image's corners"
        ) from None
    fx, fy, cx, cy = matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()
    return (
        Camera(*size, fx, fy, cx, cy, tuple(distortion.ravel().tolist()), "fisheye" if fisheye else "radtan"),
        error,
        list(turns),
    )
