"""Choosing a map's views from a recording: sharp frames, evenly spaced in image motion."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import cv2
import numpy as np

from map_builder.views.settings import ViewSettings
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.picking import spellings
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

_THUMBNAIL_PIXELS = 160 * 120  # Sharpness and optical flow are measured at this size.
_PROBED_FRAMES = 30  # The start of a folder of pictures, from which to tell video from photos.


def select_views(
    frames: Iterable[Frame],
    needed: Sequence[str],
    settings: ViewSettings,
    progress: Progress,
    tracked_motion: Callable[[Frame, Image], float | None] | None = None,
) -> Iterator[Frame]:
    """Yield the sharpest frame of each stretch of image motion, and every frame that is named in `needed`.

    Photos are further apart than one stretch, so each becomes a view. `tracked_motion` is shown each
    frame with its grey picture, and gives the motion into it. Where it gives None, optical flow is used.
    """
    spacing = settings.spacing_of_diagonal
    previous: Image | None = None
    best: tuple[float, Frame] | None = None
    travelled = 0.0
    wanted = {name.lower() for name in needed}
    for frame in frames:
        try:
            grey = frame.grey()
        except UnreadableFrameError as error:
            progress.note(f"skipped a frame: {error}")
            continue
        thumbnail = frame.camera.within(_THUMBNAIL_PIXELS).fit(grey)
        motion = tracked_motion(frame, grey) if tracked_motion else None
        travelled += _flow(previous, thumbnail, settings) if motion is None else motion
        is_needed = not wanted.isdisjoint(spellings(frame.name))
        if best and (travelled >= spacing or (is_needed and best[0] == np.inf)):
            yield best[1]
            best = None
            travelled = float(np.clip(travelled - spacing, 0, spacing / 2))
        sharpness = np.inf if is_needed else float(cv2.Laplacian(thumbnail, cv2.CV_32F).var())
        if best is None or sharpness > best[0]:
            best = (sharpness, frame)
        previous = thumbnail
    if best:
        yield best[1]


def frames_with_poses(frames: Iterable[Frame], poses: Trajectory, progress: Progress) -> Iterator[Frame]:
    """Yield the frames that have a pose. Fewer than two mean that the clocks differ, which is an error."""
    times_s = []
    count = 0
    for frame in frames:
        times_s.append(frame.time_s)
        if poses.at(frame.time_s):
            count += 1
            yield frame
    if times_s and count < 2:
        raise InputError(
            f"the poses span {poses.times_s[0]:.3f} to {poses.times_s[-1]:.3f} s and the frames "
            f"{times_s[0]:.3f} to {times_s[-1]:.3f} s, with {count} in common: give both the same clock"
        )
    if count < len(times_s):
        progress.note(
            f"skipped {len(times_s) - count} of {len(times_s)} frames, which have no pose at their time"
        )


def is_continuous(recording: Recording, settings: ViewSettings) -> bool:
    """Whether a folder of over 30 pictures is a video's frames: 80% of the first 30 follow by small steps."""
    motions = []
    previous = None
    for frame in islice(recording, _PROBED_FRAMES if (recording.length or 0) > _PROBED_FRAMES else 0):
        with suppress(UnreadableFrameError):
            thumbnail = frame.camera.within(_THUMBNAIL_PIXELS).fit(frame.grey())
            motions.append(_flow(previous, thumbnail, settings))
            previous = thumbnail
        if np.count_nonzero(np.array(motions) > settings.max_video_step_of_diagonal) > _PROBED_FRAMES // 5:
            return False
    return bool(motions)


def _flow(previous: Image | None, current: Image, settings: ViewSettings) -> float:
    """The median Lucas-Kanade flow, as a share of the diagonal. Infinite if 60% of the corners are lost."""
    if previous is None:
        return 0.0
    if previous.shape != current.shape:
        return np.inf
    corners = cv2.goodFeaturesToTrack(previous, 40, 0.01, 10)
    if corners is None:
        return settings.spacing_of_diagonal / 4  # A blank stretch gives a view every four frames.
    moved, found, errors = cv2.calcOpticalFlowPyrLK(
        previous, current, corners, corners.copy(), winSize=(9, 9)
    )
    followed = (found.ravel() == 1) & (errors.ravel() < 20)
    if followed.mean() < 0.4:
        return np.inf
    flow = np.linalg.norm((moved - corners)[followed, 0], axis=1)
    return float(np.median(flow) / np.hypot(*current.shape))
