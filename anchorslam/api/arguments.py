"""How the public functions read their arguments, and turn summaries into typed results."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_core.wire.channels import Server
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.masking import masked
from slam_io.recordings.recording import Recording
from slam_io.recordings.sources import open_recording
from slam_io.recordings.video.connection import LiveSettings
from slam_io.recordings.video.live import ending_when_lost

_T = TypeVar("_T")

StrPath: TypeAlias = str | os.PathLike[str]
"""A `Map` is one too."""
Source: TypeAlias = StrPath | Recording


def path_or_none(path: StrPath | None) -> Path | None:
    return None if path is None else Path(path)


def listed(given: _T | Sequence[_T] | None) -> list[_T]:
    """An argument that takes none, one or several, as a list."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def paths(given: StrPath | Sequence[StrPath] | None) -> list[Path]:
    files: list[StrPath] = listed(given)
    return [Path(file) for file in files]


def check_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}: choose from {', '.join(map(repr, choices))}")


def name_of(source: Source) -> str:
    return source.name if isinstance(source, Recording) else os.fspath(source)


def recording_of(
    source: Source,
    camera: Camera | StrPath | None,
    fps: float,
    mask: StrPath | None,
    progress: Progress,
    live: LiveSettings | None = None,
) -> Recording:
    """Open a source, with its mask. A caller that can use a live source passes `live`.

    If a live source is lost, its frames simply end, and `recording.incidents` holds the failure.
    """
    if not isinstance(source, Recording):
        recording = open_recording(name_of(source), camera, fps=fps, progress=progress, live=live)
    elif camera is None:
        recording = source
    else:
        raise InputError(f"{source.name} is open already, with its camera: give `camera` to `open_recording`")
    if recording.is_live and live is None:
        recording.stop.set()
        raise InputError(
            f"{recording.name} is live, and this command needs a finished recording: "
            "save one with `anchorslam track --record`"
        )
    return masked(ending_when_lost(recording), path_or_none(mask), progress)


def poses_of(poses: Trajectory | StrPath) -> Trajectory | Path:
    if isinstance(poses, Trajectory) and not len(poses):
        raise InputError("the trajectory holds no pose: if it is a run's, its `reason` says why")
    return poses if isinstance(poses, Trajectory) else Path(poses)


def own_truth(source: Source) -> Path | None:
    """The `groundtruth.txt` in a source's folder, if it has one."""
    return path if (path := Path(name_of(source)) / "groundtruth.txt").is_file() else None


def reference_of(given: Trajectory | StrPath | None, source: Source, progress: Progress) -> Trajectory | None:
    """The given true poses, or else the source's own."""
    reference = own_truth(source) if given is None else poses_of(given)
    return read_trajectory(reference, progress) if isinstance(reference, Path) else reference


def server_of(server: Server | str) -> Server:
    if not isinstance(server, Server | str):
        raise InputError(
            f"a {type(server).__name__} is no server: give HOST:PORT, or what `serve(map)` yields"
        )
    return Server(server) if isinstance(server, str) else server


@contextmanager
def results_folder(out: StrPath | None) -> Iterator[Path]:
    """`out`, or else a folder that is deleted afterwards."""
    if out is not None:
        yield Path(out)
        return
    with tempfile.TemporaryDirectory(prefix="anchorslam-") as folder:
        yield Path(folder)


def figures_of(kind: type[_T], summary: Mapping[str, Any]) -> _T:
    """A dataclass whose fields are keys of a summary file."""
    return kind(**{field.name: summary[field.name] for field in fields(kind)})  # type: ignore[arg-type]


def raise_if_cut_short(recording: Recording) -> None:
    """Once the results are written, raise what ended a recording early: a lost source, or Ctrl-C.

    A live source has no end of its own, so there Ctrl-C is how it ends.
    """
    recording.incidents.raise_failure()
    if recording.stop.is_set() and not recording.is_live:
        recording.stop.clear()
        raise KeyboardInterrupt
