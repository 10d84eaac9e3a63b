"""What the scanning apps' readers share: photos that each have a pose and intrinsics, as a recording."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.trajectory import Trajectory, upright_from_sensor
from slam_core.geometry.transforms import Rigid, nearest_rotation
from slam_core.runtime.progress import Progress
from slam_core.storage.reading import parse_json, read_text
from slam_io.calibration.intrinsics import Calibration
from slam_io.recordings.images.photos import PhotoPath
from slam_io.recordings.layouts.folders import frame_of, open_photos
from slam_io.recordings.recording import Recording
from slam_io.text.documents import lower_keys, refusing_bad_values
from slam_io.text.times import without_ties

ARKIT_UP = np.array([0.0, 1, 0])
"""ARKit's world is aligned with gravity, with y up."""

OPENGL_FROM_CAMERA = Rigid(np.diag([1.0, -1.0, -1.0]))
"""The cameras of OpenGL and ARKit look along -z, with y up."""

_MAX_VALUE = 1e19  # Above any Unix time in nanoseconds, and its square is finite.


@dataclass(frozen=True)
class PosedPhoto:
    path: PhotoPath
    time_s: float
    calibration: Calibration
    world_from_camera: Rigid


def open_posed_photos(
    root: Path,
    entries: Sequence[PosedPhoto],
    calibration: Calibration | None,
    progress: Progress,
    up: Floats | None = ARKIT_UP,
) -> Recording:
    """The photos as upright frames with their poses. A given `calibration` overrides their own."""
    photos = open_photos(root, [entry.path for entry in entries], progress)
    times_s = without_ties(finite([entry.time_s for entry in entries]), root, progress)
    frames, poses = [], []
    for row in sorted(photos, key=times_s.__getitem__):
        photo, own = photos[row], entries[row].calibration
        # The apps describe the stored pixels and ignore EXIF, unless the size shows otherwise.
        turns = 0 if own.size and photo.is_upright_shape(*own.size) else photo.quarter_turns
        frame = frame_of(root, photo, times_s[row], calibration or (own.of_sensor() if turns else own))
        frames.append(replace(frame, quarter_turns=turns, decode=photo.decode_unmirrored))
        poses.append((frame.time_s, entries[row].world_from_camera @ Rigid(upright_from_sensor(turns).T)))
    return Recording(
        str(root),
        lambda: iter(frames),
        len(frames),
        calibrated=True,
        is_video=True,
        poses=Trajectory.of(poses),
        poses_up=up,
        duration_s=frames[-1].time_s - frames[0].time_s,
    )


def read_fields(path: Path) -> dict[str, Any]:
    """A JSON file's content, with its keys in lower case."""
    fields: dict[str, Any] = lower_keys(parse_json(read_text(path), path))
    return fields


def finite(values: Any) -> Floats:
    """JSON's numbers as an array. Raises ValueError for null, NaN and absurd sizes."""
    numbers = np.array(values, float)
    if not (np.abs(numbers) < _MAX_VALUE).all():
        raise ValueError("a value is not a finite number")
    return numbers


def opengl_pose(values: Any) -> Rigid:
    """Our world-from-camera pose, from a row-major 3x4 or 4x4 matrix in OpenGL's camera axes."""
    matrix = finite(values).reshape(-1, 4)[:3]
    if not np.allclose(nearest_rotation(matrix[:, :3]), matrix[:, :3], atol=0.02):
        raise ValueError("a camera's transform is not rigid")
    return Rigid.from_matrix(matrix) @ OPENGL_FROM_CAMERA


def reading_export(path: Path, app: str) -> contextlib.AbstractContextManager[None]:
    return refusing_bad_values(path, f"is not as {app} writes it", "export it again")


def with_camera_files(photos: Sequence[Path], folder: Path, progress: Progress) -> list[tuple[Path, Path]]:
    """Pair each photo with the JSON file of its name in `folder`. Photos without one are named in a note."""
    files = {photo: folder / f"{photo.stem}.json" for photo in photos}
    pairs = [(photo, file) for photo, file in files.items() if file.is_file()]
    if missing := [file.name for file in files.values() if not file.is_file()]:
        progress.note(
            f"skipped {len(missing)} of {len(photos)} photos that have no pose: {missing[0]} is missing"
        )
    return pairs
