"""Finding the offset between a video's clock and an IMU log's, from the turns that both show.

A video's creation time is good to a second at best, and fusion needs hundredths. The camera's turn
from frame to frame, by optical flow, is correlated with the gyroscope's at each offset. The best
rotation between the two is taken out (Kabsch), so the mounting need not be known.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import uniform_filter1d

from slam_core.arrays import Floats, Image, interpolate, unit
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.inertial.model import ImuSamples
from slam_io.recordings.recording import Recording, UnreadableFrameError

_PIXELS = 320 * 240  # The size at which optical flow is measured.
_FRAMES_A_TRY = 150  # Each try adds this many frames, until the offset is certain.
_TRIES = 6
_MIN_TURNS = 25  # Frame-to-frame rotations that a correlation needs.
_MIN_CORNERS = 15  # Tracked corners that one rotation needs.
_TREND_S = 1.0  # Slower changes are left out: they hold the gyroscope's bias and the flow of translation.
_STEP_S = 0.005  # Between the offsets that are tried.
_OFFSETS_AT_ONCE = 2000  # Bounds memory.
_MIN_CORRELATION = 0.7  # At the best offset.
_MISFIT_RATIO = 2.0  # An offset whose 1 - correlation is this many times the best one's is ruled out.
_MAX_UNCERTAINTY_S = 0.1


@dataclass(frozen=True)
class GyroscopeOffset:
    offset_s: float
    """Add this to a frame's time to get the log's."""
    uncertainty_s: float
    """Half the range of the offsets that fit about as well."""


def gyroscope_offset(
    recording: Recording, samples: ImuSamples, first_s: float, last_s: float
) -> GyroscopeOffset | None:
    """The offset within this range at which the turns agree. None if the motion leaves it open."""
    turns = _image_turns(recording)
    rows = []
    for _ in range(_TRIES):
        rows += (fresh := list(itertools.islice(turns, _FRAMES_A_TRY)))
        if not fresh or len(rows) < _MIN_TURNS:
            return None
        offsets_s = np.arange(first_s, last_s + _STEP_S, _STEP_S)
        misfits = 1 - _correlations(np.array(rows), samples, offsets_s)
        uncertainty_s = float(np.ptp(offsets_s[misfits <= _MISFIT_RATIO * max(misfits.min(), 1e-9)])) / 2
        if misfits.min() < 1 - _MIN_CORRELATION and uncertainty_s <= _MAX_UNCERTAINTY_S:
            return GyroscopeOffset(float(offsets_s[misfits.argmin()]), max(uncertainty_s, _STEP_S))
    return None


def _correlations(turns: Floats, samples: ImuSamples, offsets_s: Floats) -> Floats:
    """For each offset, the correlation of the camera's rotations with the gyroscope's, 1 at best."""
    starts_s, ends_s = turns[:, 0], turns[:, 1]
    window = max(5, round(_TREND_S / np.median(ends_s - starts_s)))
    means = (samples.rates[1:] + samples.rates[:-1]) / 2
    angles = np.cumsum(np.vstack([np.zeros(3), means * np.diff(samples.times_s)[:, None]]), axis=0)

    def without_trend(vectors: Floats) -> Floats:
        return np.asarray(vectors - uniform_filter1d(vectors, window, axis=-2))

    by_camera = without_trend(turns[:, 2:])
    scores = []
    for some_s in np.array_split(offsets_s[:, None], len(offsets_s) // _OFFSETS_AT_ONCE + 1):
        before, after = (interpolate(t + some_s, samples.times_s, angles) for t in (starts_s, ends_s))
        by_gyroscope = without_trend(after - before)
        common = np.linalg.svd(by_camera.T @ by_gyroscope, compute_uv=False).sum(axis=1)
        norms = np.linalg.norm(by_camera) * np.linalg.norm(by_gyroscope, axis=(1, 2))
        scores.append(common / (norms + 1e-12))
    return np.concatenate(scores)


def _image_turns(recording: Recording) -> Iterator[Floats]:
    """For consecutive frames between which flow is found: their two times, and the rotation vector."""
    before: tuple[float, Image] | None = None
    for frame in itertools.islice(recording, _FRAMES_A_TRY * _TRIES):
        with contextlib.suppress(UnreadableFrameError):
            camera = frame.camera.within(_PIXELS)
            image = camera.fit(frame.grey())
            if before and before[0] < frame.time_s and (turn := _turn(before[1], image, camera)) is not None:
                yield np.array([before[0], frame.time_s, *turn])
            before = frame.time_s, image


def _turn(first: Image, second: Image, camera: Camera) -> Floats | None:
    """The small rotation that best explains the optical flow, by reweighted least squares."""
    if (corners := cv2.goodFeaturesToTrack(first, 80, 0.01, 12)) is None:
        return None
    moved, found, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, corners.copy(), winSize=(15, 15))
    if (followed := found.ravel() == 1).sum() < _MIN_CORNERS:
        return None
    before, after = (
        unit(lift(camera.rays(p[followed].reshape(-1, 2).astype(float)))) for p in (corners, moved)
    )
    jacobians = np.cross(np.eye(3), after[:, None]).transpose(0, 2, 1)
    flow = before - after
    weights = np.ones(len(flow))
    for _ in range(4):
        weighted = (jacobians * weights[:, None, None]).reshape(-1, 3), (flow * weights[:, None]).ravel()
        turn = np.linalg.lstsq(*weighted)[0]
        weights = 1 / np.hypot(1, camera.focal_px * np.linalg.norm(jacobians @ turn - flow, axis=1))
    return np.asarray(turn)
