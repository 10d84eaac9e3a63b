"""Choosing a map's views from a recording: sharp frames, evenly spaced in image motion."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import cv2
import numpy as np

from slam_core.arrays import Image
from slam_core.maps.picking import spellings
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

_THUMBNAIL_PIXELS = 160 * 120
_PROBED_FRAMES, _VIDEO_STEP = 30, 0.1
_SPACING = 0.035
"""Image motion between views, as a share of the image's diagonal."""


def select_views(
    frames: Iterable[Frame],
    needed: Sequence[str],
    progress: Progress,
    tracked_motion: Callable[[Frame], float | None] | None = None,
) -> Iterator[Frame]:
    """Yield the sharpest frame of each stretch of motion, and the `needed` ones. A photo is a stretch.

    `tracked_motion` gives the motion into a frame where a tracker knows it. Otherwise it is measured here.
    """
    previous: Image | None = None
    best: tuple[float, Frame] | None = None
    travelled, wanted = 0.0, {name.lower() for name in needed}
    for frame in frames:
        try:
            thumbnail = frame.camera.within(_THUMBNAIL_PIXELS).fit(frame.grey())
        except UnreadableFrameError as error:
            progress.note(f"skipped a frame: {error}")
            continue
        motion = tracked_motion(frame) if tracked_motion else None
        travelled += _motion(previous, thumbnail) if motion is None else motion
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


def is_continuous(recording: Recording) -> bool:
    """Whether a folder of pictures is a video's frames: most of its first ones follow by small steps."""
    motions, previous = [], None
    for frame in islice(recording, _PROBED_FRAMES if (recording.length or 0) > _PROBED_FRAMES else 0):
        with suppress(UnreadableFrameError):
            thumbnail = frame.camera.within(_THUMBNAIL_PIXELS).fit(frame.grey())
            motions.append(_motion(previous, thumbnail))
            previous = thumbnail
        if np.count_nonzero(np.array(motions) > _VIDEO_STEP) > _PROBED_FRAMES // 5:
            return False
    return bool(motions)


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
