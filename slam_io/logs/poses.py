"""Trajectories in the TUM, EuRoC, KITTI and VINS formats, told apart by their columns."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, nearest_rotation
from slam_core.runtime.progress import SILENT, Progress
from slam_io.calibration.rigs import read_rig_file
from slam_io.text.headers import METRES
from slam_io.text.numerals import parse_number
from slam_io.text.tables import TextTable, read_table
from slam_io.text.times import without_ties

# The columns of qx, qy, qz and qw, in files that store the quaternion in each order.
_XYZW = [4, 5, 6, 7]
_WXYZ = [5, 6, 7, 4]


@dataclass(frozen=True, eq=False)
class PoseFile:
    """A file's poses as they are written, and what its format says of them."""

    path: Path
    poses: Trajectory
    timed: bool = True
    """False if the times are only row numbers."""
    of_imu: bool = False
    """True if they are the poses of an IMU or another part of the rig, and not the camera's."""
    own_from_camera: Rigid | None = None
    """If `of_imu`, the camera's pose in that sensor's axes, where it is known."""

    def of_camera(self, progress: Progress = SILENT) -> Trajectory:
        """The camera's poses, as far as the mounting is known."""
        if self.own_from_camera:
            progress.note(f"{self.path} has the poses of the rig: they are moved to cam0 by its sensor.yaml")
            return self.poses.of_mounted(self.own_from_camera)
        if self.of_imu:
            progress.note(
                f"{self.path} is read as EuRoC and VINS write it, with qw first. "
                "Theirs are the IMU's poses, but "
                "these are used as the camera's: a cam0/sensor.yaml beside the file would convert them"
            )
        return self.poses


def read_trajectory(path: Path, progress: Progress = SILENT) -> Trajectory:
    """World-from-camera poses. KITTI rows take their times from `times.txt`, or else their number."""
    return read_pose_file(path, progress).of_camera(progress)


def read_pose_file(path: Path | Trajectory, progress: Progress = SILENT) -> PoseFile:
    """A trajectory that a program gives in place of a file is taken as timed camera poses."""
    if isinstance(path, Trajectory):
        return PoseFile(Path("the trajectory"), path)
    table = read_table(path)
    if table.width in (12, 16) and not (_named_columns(table) or _is_of_imu(table)):
        times_s = _kitti_times_s(table)
        poses = _from_matrices(table, np.arange(len(table.rows), dtype=float) if times_s is None else times_s)
        return PoseFile(path, _ascending(poses, path, progress), timed=times_s is not None)
    found = PoseFile(path, trajectory_of(table, progress))
    if _is_of_imu(table):
        return replace(found, of_imu=True, own_from_camera=_own_from_camera(path))
    if not table.header and _has_delimited_nanoseconds(table):
        progress.note(
            f"{path} has no header, so its quaternions are read as qx qy qz qw. If qw is first, add a header"
        )
    return found


def trajectory_of(table: TextTable, progress: Progress = SILENT) -> Trajectory:
    """The poses of a table of times, positions and quaternions."""
    if not ((named := _named_columns(table)) or table.width == 8 or _is_of_imu(table)):
        raise InputError(
            f"{table.path} has {table.width} columns: give TUM rows (timestamp tx ty tz qx qy qz qw), "
            "KITTI rows (12 numbers), a EuRoC state file, or a header that names those columns"
        )
    time, position, xyzw = named or (0, [1, 2, 3], _WXYZ if _is_of_imu(table) else _XYZW)
    quaternions = table.numbers(*xyzw)
    lengths = np.linalg.norm(quaternions, axis=1)
    for row in np.flatnonzero(np.abs(lengths - 1) > 0.02):
        raise table.fault(row, f"the quaternion has length {lengths[row]:.3g}, not 1")
    rotations = Rotation.from_quat(quaternions).as_matrix()
    poses = Trajectory(table.times_s(time, progress), rotations, table.numbers(*position, units=METRES))
    return _ascending(poses, table.path, progress)


def _ascending(poses: Trajectory, path: Path, progress: Progress) -> Trajectory:
    """Sort by time. A repeated row is dropped, and other poses at one time are spread out as frames are."""
    rows = np.column_stack([poses.times_s, poses.positions, poses.rotations.reshape(-1, 9)])
    poses = poses[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    times_s = without_ties(poses.times_s, path, progress)
    return replace(poses, times_s=times_s)[np.unique(times_s, return_index=True)[1]]


def _is_of_imu(table: TextTable) -> bool:
    """Whether the table is EuRoC's ground truth or VINS's result, which hold the IMU's poses with qw first.

    EuRoC's has its own column names or 17 columns. VINS's has nanosecond stamps, and 11 columns, or 8 and
    a trailing comma.
    """
    if table.width >= 8 and table.column("qrsw") == 4:
        return True
    if _named_columns(table):
        return False
    is_vins = table.width == 11 or (table.width == 8 and table.rows_end_in_delimiter)
    return table.width == 17 or (is_vins and _has_delimited_nanoseconds(table))


def _has_delimited_nanoseconds(table: TextTable) -> bool:
    stamp = table.rows[-1][0]
    is_whole = table.delimiter == "," and stamp.isdecimal() and len(stamp) >= 9
    return is_whole or (table.delimiter is not None and parse_number(stamp, ".") > 1e17)


def _own_from_camera(path: Path) -> Rigid | None:
    """The camera's mounting, from the sensor.yaml files of EuRoC's layout, where ground truth is a sensor."""
    folder = path.resolve().parent
    cameras = (base / "cam0" / "sensor.yaml" for base in (folder.parent, folder, folder / "mav0"))
    camera = next(filter(Path.is_file, cameras), None)
    if not (body_from_camera := read_rig_file(camera).body_from_sensor if camera else None):
        return None
    own = read_rig_file(file).body_from_sensor if (file := folder / "sensor.yaml").is_file() else None
    return (own or Rigid()).inverse() @ body_from_camera


def _named_columns(table: TextTable) -> tuple[int, list[int], list[int]] | None:
    time = table.time_column()
    position = [
        table.column(*(f"{name}{axis}" for name in ("t", "", "p", "pos", "position"))) for axis in "xyz"
    ]
    quaternion = [
        table.column(*(f"{name}{axis}" for name in ("q", "quat", "orientation"))) for axis in "xyzw"
    ]
    found = [column for column in (time, *position, *quaternion) if column is not None]
    return (found[0], found[1:4], found[4:]) if len(set(found)) == 8 else None


def _from_matrices(table: TextTable, times_s: Floats) -> Trajectory:
    matrices = table.numbers(*range(12)).reshape(-1, 3, 4)
    rotations = nearest_rotation(matrices[:, :, :3])
    for row in np.flatnonzero(np.abs(rotations - matrices[:, :, :3]).max(axis=(1, 2)) > 0.02):
        raise table.fault(row, "the 3x4 matrix does not hold a rotation")
    if table.width == 16:
        for row in np.flatnonzero(np.abs(table.numbers(12, 13, 14, 15) - (0, 0, 0, 1)).max(axis=1) > 1e-6):
            raise table.fault(row, "the 4x4 matrix does not end in 0 0 0 1")
    return Trajectory(times_s, rotations, matrices[:, :, 3])


def _kitti_times_s(table: TextTable) -> Floats | None:
    """The times in the times.txt beside the poses, or in KITTI's sequences/00 for poses/00.txt."""
    folder = table.path.resolve().parent
    places = folder / "times.txt", folder.parent / "sequences" / table.path.stem / "times.txt"
    for path in filter(Path.is_file, places):
        if len(times_s := read_table(path).times_s(0)) == len(table.rows):
            return times_s
    return None
