"""Scoring a trajectory, and computing a reference to score it against."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from anchorslam.api.arguments import (
    Source,
    StrPath,
    check_choice,
    figures_of,
    name_of,
    path_or_none,
    paths,
    poses_of,
    recording_of,
)
from anchorslam.api.progress import OnProgress, reporter
from slam_core.errors import require
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_io.inertial.logs import load_imu
from slam_io.recordings.one_camera import with_one_camera
from slam_lab.evaluation import accuracy
from slam_lab.evaluation.inputs import read_pair


def evaluate(
    estimate: Trajectory | StrPath,
    reference: Trajectory | StrPath,
    *,
    align: accuracy.Alignment = "none",
    tolerance_s: float = 0.005,
    report: StrPath | None = None,
    progress: OnProgress = None,
) -> accuracy.Evaluation:
    """Pair two trajectories by time, fit what `align` names, and measure the estimate's errors.

    `report` is an HTML file to write.
    """
    progress = reporter(progress)
    check_choice("align", align, *get_args(accuracy.Alignment))
    own = poses_of(estimate)
    true = poses_of(reference)
    evaluation = accuracy.evaluate(*read_pair(own, true, tolerance_s, progress), align, tolerance_s, progress)
    if report is not None:
        from slam_lab.evaluation.report import write_accuracy_report  # Matplotlib is slow to load.

        names = [each if isinstance(each, Path) else "a trajectory" for each in (own, true)]
        write_accuracy_report(Path(report), evaluation, f"{names[0]} against {names[1]}, alignment: {align}")
    return evaluation


@dataclass(frozen=True)
class RefineFigures:
    """What `refine` did."""

    frames: int
    frames_with_pose: int
    frames_supported: int
    """Those that fixes in the map hold in place. The others rest on tracking alone."""
    fixes: int
    false_fixes: int
    """Those that contradicted the rest, and were left out."""
    position_sigma_median: float
    poses: Path
    """The file for `read_trajectory`."""


def refine(
    source: Source,
    map: StrPath,
    out: StrPath,
    *,
    camera: Camera | StrPath | None = None,
    mask: StrPath | None = None,
    fps: float = 30.0,
    imu: bool = False,
    imu_file: StrPath | None = None,
    imu_calibration: StrPath | Sequence[StrPath] | None = None,
    log_offset_s: float = 0.0,
    progress: OnProgress = None,
) -> RefineFigures:
    """Compute the best pose of every frame in a map, offline, and write the poses into the folder `out`."""
    from slam_lab.reference import job

    progress = reporter(progress)
    require({"--imu-calibration": imu_calibration}, "--imu", imu or imu_file)
    recording = with_one_camera(recording_of(source, camera, fps, mask, progress))
    inertial = None
    if imu or imu_file:
        rig = paths(imu_calibration)
        inertial = load_imu(name_of(source), recording, path_or_none(imu_file), rig, progress, log_offset_s)
    summary = job.refine(recording, Path(map), Path(out), inertial, progress)
    return figures_of(RefineFigures, summary | {"poses": Path(out) / "final.txt"})
