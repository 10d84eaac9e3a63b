"""Choosing a map's views from a recording: sharp frames, evenly spaced in image motion."""

from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np

from slam_core.arrays import Image
from slam_core.maps.picking import spellings
from slam_core.recordings.recording import Frame, UnreadableFrameError
from slam_core.runtime.progress import Progress

_THUMBNAIL_PIXELS = 160 * 120
_SPACING = 0.035
"""Image motion between views, as a share of the image's diagonal."""


def select_views(frames: Iterable[Frame], needed: Sequence[str], progress: Progress) -> Iterator[Frame]:
    """The sharpest frame of each stretch of motion, and the `needed` ones. A photo is a stretch."""
    previous: Image | None = None
    best: tuple[float, Frame] | None = None
    travelled, wanted = 0.0, {name.lower() for name in needed}
    for frame in frames:
        try:
            thumbnail = frame.camera.within(_THUMBNAIL_PIXELS).fit(frame.grey())
        except UnreadableFrameError as error:
            progress.note(f"skipped a frame: {error}")
            continue
        travelled += _motion(previous, thumbnail)
        is_needed = not wanted.isdisjoint(spellings(frame.name))
        if best and (travelled >= _SPACING or (is_needed and best[0] == np.inf)):
            yield best[1]
            best = None
            travelled = float(np.clip(travelled - _SPACING, 0, _SPACING / 2))
        sharpness = np.inf if is_needed else float(cv2.Laplacian(thumbnail, cv2.CV_32F).var())
        if best is None or sharpness > best[0]:
            best = (sharpness, frame)
        previous = thumbnail
    if best:
        yield best[1]


def _motion(previous: Image | None, current: Image) -> float:
    """The typical optical flow, as a share of the diagonal. Infinite where flow fails."""
    if previous is None:
        return 0.0
    if previous.shape != current.shape:
        return np.inf
    corners = cv2.goodFeaturesToTrack(previous, 40, 0.01, 10)
    if corners is None:
        return _SPACING / 4
    moved, found, errors = cv2.calcOpticalFlowPyrLK(
        previous, current, corners, corners.copy(), winSize=(9, 9)
    )
    followed = (found.ravel() == 1) & (errors.ravel() < 20)
    if followed.mean() < 0.4:
        return np.inf
    flow = np.linalg.norm((moved - corners)[followed, 0], axis=1)
    return float(np.median(flow) / np.hypot(*current.shape))
