"""A camera's intrinsics from a recording of a checkerboard (Zhang 2000)."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import islice

import cv2
import numpy as np

from slam_core.arrays import Floats, pixel_grid
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS
from slam_core.settings import Settings
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError


class CalibrationSettings(Settings):
    searched_frames: int = 120
    """About this many frames, evenly spread, are searched for the board. The search is most of the time."""
    max_views: int = 40
    """Of those that show the board, at most this many are fitted. More adds time and little accuracy."""
    min_views: int = 6
    """With fewer the calibration is refused, as the distortion would be fitted to noise."""
    min_tilt_deg: float = 8.0
    """Two views of the board must differ by this tilt. With less, focal length and distance trade off."""
    max_error_px: float = 1.5
    """A larger RMS reprojection error is refused. More accepts a bent board or the wrong lens model."""


@dataclass(frozen=True)
class Calibrated:
    """A camera as a checkerboard gave it, and how well it fits."""

    camera: Camera
    views: int
    error_px: float


def parse_board(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,2})x(\d{1,2})", text.lower())
    if not match or min(int(match[1]), int(match[2])) < 3:
        raise InputError(f"{text!r} is not a board: count its inner corners, and write them like 9x6")
    return int(match[1]), int(match[2])


def calibrate(
    recording: Recording,
    board: tuple[int, int],
    fisheye: bool,
    settings: CalibrationSettings,
    progress: Progress,
) -> Calibrated:
    """Find the board in the frames and fit a camera. Views that cannot determine it are refused."""
    if recording.length is None:
        raise InputError("calibration needs a finished recording: save one with `anchorslam track --record`")
    first = next(iter(recording))
    step = recording.length // settings.searched_frames + 1
    frames = islice(progress.over(recording, "Finding the board", recording.length), 0, None, step)
    found = THREADS.map(partial(_corners, board=board), (f for f in frames if f.size == first.size))
    views = [corners for corners in found if corners is not None]
    if len(views) < settings.min_views:
        raise InputError(
            f"a board of {board[0]}x{board[1]} inner corners shows in {len(views)} frames, "
            f"and {settings.min_views} are needed: check --board, and keep all of the board in view"
        )
    views = views[:: len(views) // settings.max_views + 1]
    camera, error_px, turns = _fit(views, board, first.camera, fisheye)
    normals = np.array([cv2.Rodrigues(turn)[0][:, 2] for turn in turns])
    if np.degrees(np.arccos(min(np.abs(normals @ normals.T).min(), 1))) < settings.min_tilt_deg:
        raise InputError(
            "the board is seen from one direction only, which leaves the focal length open: "
            "tilt it in all directions"
        )
    if error_px > settings.max_error_px:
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
    """The camera, its RMS reprojection error in pixels, and the board's rotation vector in each view."""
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
    lens = tuple(distortion.ravel().tolist())
    return Camera(*size, fx, fy, cx, cy, lens, "fisheye" if fisheye else "radtan"), error, list(turns)
