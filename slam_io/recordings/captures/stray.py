"""Folders of the Stray Scanner app: a video, with ARKit's pose and intrinsics for each frame."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_io.calibration.files import read_calibration
from slam_io.calibration.intrinsics import Calibration
from slam_io.logs.poses import trajectory_of
from slam_io.recordings.captures.posed_photos import ARKIT_UP
from slam_io.recordings.recording import Frame, Recording, working_camera
from slam_io.recordings.video.file import open_video
from slam_io.text.tables import TextTable, read_table
from slam_io.text.times import without_ties


def is_stray_scan(path: Path) -> bool:
    return (path / "rgb.mp4").is_file() and (path / "odometry.csv").is_file()


def open_stray_scan(
    folder: Path, calibration: Calibration | None, fps: float, progress: Progress
) -> Recording:
    """Pair the video's pictures, in order, with the rows of odometry.csv, which has their true times.

    The app stamps its first picture at -1/60 s, and the file's edit list hides it from a player.
    So every stored picture is read. A given calibration overrides the scan's own.
    """
    if calibration is None and (folder / "camera.yaml").is_file():
        calibration = read_calibration(folder / "camera.yaml")
    table = read_table(folder / "odometry.csv")
    times_s = without_ties(table.times_s(), table.path, progress).tolist()
    video = open_video(folder / "rgb.mp4", calibration, fps, progress, hidden_frames=True)
    if (first := next(iter(video), None)) is None:
        raise InputError(f"{folder / 'rgb.mp4'} has no frames: copy the scan again")
    if video.length != len(times_s):
        progress.note(
            f"rgb.mp4 has {video.length} pictures and odometry.csv {len(times_s)} rows. They are paired from "
            "the start, which is wrong if the video was converted or trimmed: use the app's own file"
        )
    own = None if calibration else _calibrations(folder, table)

    def frames() -> Iterator[Frame]:
        for row, (frame, time_s) in enumerate(zip(video, times_s, strict=False)):
            if own:
                camera = working_camera(own[row].of_sensor(), *frame.size, frame.quarter_turns)
                frame = replace(frame, camera=camera)
            yield replace(frame, time_s=time_s)

    return replace(
        video,
        name=str(folder),
        frames=frames,
        length=min(video.length or 0, len(times_s)),
        calibrated=bool(calibration or own),
        poses=_poses(table, first.quarter_turns),
        poses_up=ARKIT_UP,
    )


def _poses(table: TextTable, quarter_turns: int) -> Trajectory | None:
    """ARKit's poses. A scan with the dual camera's depth has none, and `nan` in their place."""
    column = table.column("qw") or table.width - 1
    rows = [row for row, cell in enumerate(table.texts(column)) if cell.lower() != "nan"]
    posed = replace(
        table, rows=[table.rows[row] for row in rows], line_numbers=[table.line_numbers[row] for row in rows]
    )
    return trajectory_of(posed).of_upright_frames(quarter_turns) if rows else None


def _calibrations(folder: Path, table: TextTable) -> list[Calibration] | None:
    """A calibration for each row. Older scans have only camera_matrix.csv, of their last frame."""
    if table.column("fx") is not None:
        pinholes = table.numbers(*table.required("fx", "fy", "cx", "cy")).tolist()
        return [Calibration(str(table.path), None, tuple(pinhole)) for pinhole in pinholes]
    path = folder / "camera_matrix.csv"
    return [read_calibration(path)] * len(table.rows) if path.is_file() else None
