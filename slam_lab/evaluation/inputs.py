"""Reading the two files of `anchorslam eval` so that they share a clock and a sensor frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_io.logs.poses import PoseFile, read_pose_file
from slam_lab.evaluation.accuracy import evaluate


def read_pair(
    estimate: Path | Trajectory, reference: Path | Trajectory, tolerance_s: float, progress: Progress
) -> tuple[Trajectory, Trajectory]:
    """The estimate and the reference, both as camera poses or both as IMU poses."""
    own, true = read_pose_file(estimate, progress), read_pose_file(reference, progress)
    own, true = _timed_like(own, true, progress), _timed_like(true, own, progress)
    if own.of_imu and true.of_imu and not (own.own_from_camera and true.own_from_camera):
        return own.poses, true.poses
    poses = own.of_camera(progress)
    if true.own_from_camera and _turns_as_the_imu(poses, true, tolerance_s):
        progress.note(
            f"{own.path} turns as the rig does, and not as its camera, so it is compared with the rig's poses"
        )
        return poses, true.poses
    return poses, true.of_camera(progress)


def _timed_like(file: PoseFile, other: PoseFile, progress: Progress) -> PoseFile:
    """Give a file without timestamps, such as KITTI's, those of the other file if the rows are as many."""
    if file.timed:
        return file
    if len(file.poses) == len(other.poses):
        if other.timed:
            progress.note(
                f"{file.path} has no times, so its rows are paired in order with those of {other.path}"
            )
        return replace(file, poses=replace(file.poses, times_s=other.poses.times_s))
    if not other.timed:
        progress.note(
            f"{file.path} has no times: "
            f"its {len(file.poses)} rows are taken to be the first frames, with none left out"
        )
    elif not np.isin(other.poses.times_s, file.poses.times_s).all():  # Frame numbers as times pair up.
        raise InputError(
            f"{file.path} has no times, and {len(file.poses)} rows where {other.path} has "
            f"{len(other.poses)}, so they cannot be paired: put the sequence's times.txt beside it"
        )
    return file


def _turns_as_the_imu(estimate: Trajectory, reference: PoseFile, tolerance_s: float) -> bool:
    """Whether an estimate holds IMU poses, which visual-inertial systems write in TUM's format, unmarked.

    It does if its orientation error against the IMU's poses is under half that against the camera's.
    """
    if reference.own_from_camera is None:
        return False
    as_imu, as_camera = (
        evaluate(estimate, poses, "orientation", tolerance_s).figures()["rmse_deg"]
        for poses in (reference.poses, reference.poses.of_mounted(reference.own_from_camera))
    )
    return as_imu < as_camera / 2
