"""Trajectories in the TUM, EuRoC and KITTI formats, told apart by their columns."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import nearest_rotation
from slam_core.readers.text import TextTable, read_table
from slam_core.trajectory import Trajectory


def read_trajectory(path: Path) -> Trajectory:
    """World-from-camera poses. KITTI rows take their times from `times.txt`, or else their number."""
    return trajectory_of(read_table(path))


def trajectory_of(table: TextTable) -> Trajectory:
    if named := _named_columns(table):
        trajectory = _from_quaternions(table, *named)
    elif table.width == 8 and not _is_euroc(table):
        trajectory = _from_quaternions(table, 0, [1, 2, 3], [4, 5, 6, 7])
    elif table.width == 12:
        trajectory = _from_matrices(table)
    elif table.width == 17 or _is_euroc(table):
        trajectory = _from_quaternions(table, 0, [1, 2, 3], [5, 6, 7, 4])
    else:
        raise InputError(
            f"{table.path} has {table.width} columns: give TUM rows (timestamp tx ty tz qx qy qz qw), "
            "KITTI rows (12 numbers) or a EuRoC state file"
        )
    return trajectory[np.unique(trajectory.times_s, return_index=True)[1]]


def _is_euroc(table: TextTable) -> bool:
    return len(table.header) >= 8 and table.column("qrsw") == 4


def _named_columns(table: TextTable) -> tuple[int, list[int], list[int]] | None:
    time = table.time_column()
    position = [table.column(f"t{axis}", axis, f"p{axis}") for axis in "xyz"]
    quaternion = [table.column(f"q{axis}") for axis in "xyzw"]
    found = [column for column in (time, *position, *quaternion) if column is not None]
    return (found[0], found[1:4], found[4:]) if len(set(found)) == 8 else None


def _from_quaternions(table: TextTable, time: int, position: list[int], xyzw: list[int]) -> Trajectory:
    quaternions = table.numbers(*xyzw)
    lengths = np.linalg.norm(quaternions, axis=1)
    for row in np.flatnonzero(np.abs(lengths - 1) > 0.02):
        raise table.fault(row, f"the quaternion has length {lengths[row]:.3g}, not 1")
    rotations = Rotation.from_quat(quaternions).as_matrix()
    return Trajectory(table.times_s(time), rotations, table.numbers(*position))


def _from_matrices(table: TextTable) -> Trajectory:
    matrices = table.numbers(*range(12)).reshape(-1, 3, 4)
    rotations = nearest_rotation(matrices[:, :, :3])
    for row in np.flatnonzero(np.abs(rotations - matrices[:, :, :3]).max(axis=(1, 2)) > 0.02):
        raise table.fault(row, "the 3x4 matrix does not hold a rotation")
    return Trajectory(_kitti_times(table), rotations, matrices[:, :, 3])


def _kitti_times(table: TextTable) -> Floats:
    path = table.path.with_name("times.txt")
    if path.is_file() and len(times := read_table(path).times_s(0)) == len(table.rows):
        return times
    return np.arange(len(table.rows), dtype=float)
