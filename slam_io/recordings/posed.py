"""Fitting a file's poses to a recording: to its times, and to the turn that made its frames upright."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.trajectory import SAME_FRAME_S, Trajectory, upright_from_sensor
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.logs.poses import read_pose_file
from slam_io.masks.fixed_regions import SEARCH_PIXELS
from slam_io.masks.turning import matched_rays, share_explained
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

Motion = Callable[[float, float], Rigid | None]
"""Gives first-from-second for the camera at two times. A zero translation means that it is not known."""

# Which way poses are turned is tested on pairs of frames, by their matches' epipolar errors.
_FRAMES_SEARCHED = 900
_PAIRS_TRIED = 24
_PAIRS = 6  # The search ends once this many pairs tell the four turns apart.
_MIN_TURN_DEG = 2.0  # Two frames make a pair once the camera has turned by this,
_PAIR_S = 0.3  # and, in a video, this much time has passed,
_LONGEST_PAIR_S = 1.0  # or else after this long.
_THRESHOLDS_PX = (0.25, 0.5, 1.0, 2.0)  # A small turn about a wrong axis shows only at the finer ones.
_CLEARLY_BETTER = 0.08  # The share of matches by which one turn must explain more than another.


def poses_for(
    path: Path | Trajectory, recording: Recording, progress: Progress, own_from_camera: Rigid | None = None
) -> Trajectory:
    """Read a file's poses as those of the upright frames. `own_from_camera` gives its camera axes."""
    file = read_pose_file(path, progress)
    poses = file.of_camera(progress).of_mounted(own_from_camera or Rigid())
    poses = poses if file.timed else _by_row(poses, file.path, recording)
    return _of_upright_frames(poses, recording, str(file.path), progress)


def poses_for_all(path: Path | Trajectory, recordings: Sequence[Recording], progress: Progress) -> Trajectory:
    """One file's poses for several recordings on its clock, each of which may be turned in its own way."""
    if len(recordings) == 1:
        return poses_for(path, recordings[0], progress)
    file = read_pose_file(path, progress)
    poses = file.of_camera(progress)
    rotations = poses.rotations.copy()
    for start_s, number in sorted((next(iter(each)).time_s, n) for n, each in enumerate(recordings)):
        later = poses.times_s >= start_s - SAME_FRAME_S
        upright = _of_upright_frames(poses, recordings[number], str(file.path), progress)
        rotations[later] = upright.rotations[later]
    return replace(poses, rotations=rotations)


def turns_to_upright(recording: Recording, motion: Motion, name: str, progress: Progress) -> int:
    """The quarter turns from the camera axes in which a motion is given to those of the upright frames.

    A phone reports poses in its sensor's axes, but a tool that read the video reports them upright,
    and no file says which. So where frames are turned or portrait, each turn is tried against the
    pictures. If they leave it open, the motion is taken to be the sensor's.
    """
    first = None if recording.is_live else next(iter(recording), None)
    if first is None or not (first.quarter_turns or first.size[1] > first.size[0]):
        return 0
    tried = (
        _explained_shares(*pair) for pair in itertools.islice(_moving_pairs(recording, motion), _PAIRS_TRIED)
    )
    shares = list(itertools.islice((each for each in tried if np.ptp(each) > _CLEARLY_BETTER), _PAIRS))
    explained = np.mean(shares, axis=0) if shares else np.zeros(4)
    turns = next(
        t for t in (first.quarter_turns, 0, 1, 2, 3) if explained[t] >= explained.max() - _CLEARLY_BETTER
    )
    if turns:
        verb = "is" if explained[turns] > explained[0] + _CLEARLY_BETTER else "is taken to be"
        progress.note(
            f"{name} {verb} in the sensor's axes, so it is turned by {90 * (4 - turns)}° with the pictures"
        )
    return turns


def _of_upright_frames(poses: Trajectory, recording: Recording, name: str, progress: Progress) -> Trajectory:
    def motion(first_s: float, second_s: float) -> Rigid | None:
        first, second = poses.at(first_s), poses.at(second_s)
        return first.inverse() @ second if first and second else None

    frames = [] if recording.seek or recording.is_live else list(recording)
    if len(kinds := Counter(frame.quarter_turns for frame in frames)) < 2:
        return poses.of_upright_frames(turns_to_upright(recording, motion, name, progress))
    # Photos that are each turned in their own way. Those of the commonest turn decide for all.
    turns = max(filter(None, kinds), key=kinds.__getitem__)
    alike = replace(recording, frames=lambda: (frame for frame in frames if frame.quarter_turns == turns))
    if turns_to_upright(alike, motion, name, progress) != turns:
        return poses
    return Trajectory.of(
        (frame.time_s, pose @ Rigid(upright_from_sensor(frame.quarter_turns).T))
        for frame in frames
        if (pose := poses.at(frame.time_s))
    )


def _by_row(poses: Trajectory, path: Path, recording: Recording) -> Trajectory:
    """Give poses that have no times those of the frames, in order."""
    if len(poses) != recording.length:
        raise InputError(
            f"{path} has no times, and {len(poses)} rows for {recording.length} frames: "
            "put their times in a times.txt beside it"
        )
    times_s = np.array([frame.time_s for frame in recording])
    return replace(poses[: len(times_s)], times_s=times_s)


def _moving_pairs(recording: Recording, motion: Motion) -> Iterator[tuple[Floats, Floats, Rigid, float]]:
    """For each pair of frames: their matched rays, the motion between them, and 1 / focal length."""
    start: Frame | None = None
    for frame in itertools.islice(recording, _FRAMES_SEARCHED):
        moved = motion(start.time_s, frame.time_s) if start and start.size == frame.size else None
        if start is None or moved is None:
            start = frame
        elif frame.time_s - start.time_s >= (
            _PAIR_S * recording.is_video if moved.angle_deg > _MIN_TURN_DEG else _LONGEST_PAIR_S
        ):
            camera = frame.camera.within(SEARCH_PIXELS)
            with contextlib.suppress(UnreadableFrameError):
                if rays := matched_rays(camera.fit(start.grey()), camera.fit(frame.grey()), camera):
                    yield *rays, moved, 1 / camera.focal_px
            start = frame


def _explained_shares(before: Floats, after: Floats, motion: Rigid, pixel: float) -> list[float]:
    """For each number of quarter turns, the share of the matches that the motion then explains."""
    turns = (Rigid(upright_from_sensor(count)) for count in range(4))
    motions = [turn @ motion @ turn.inverse() for turn in turns]
    return [
        float(np.mean([share_explained(before, after, each, px * pixel) for px in _THRESHOLDS_PX]))
        for each in motions
    ]
