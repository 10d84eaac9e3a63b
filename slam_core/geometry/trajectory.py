"""Timed poses, and the TUM text format in which they are written."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints, Mask, Table
from slam_core.geometry.transforms import Rigid, Similarity, stack
from slam_core.storage.files import write_text

SAME_FRAME_S = 0.005
_LONGEST_GAP_S = 0.25


def upright_from_sensor(quarter_turns: int) -> Floats:
    """The rotation of camera axes that goes with `np.rot90(picture, quarter_turns)`."""
    return np.linalg.matrix_power(np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]), quarter_turns % 4)


@dataclass(frozen=True, eq=False)
class Trajectory(Table):
    """World-from-camera poses in ascending time."""

    times_s: Floats
    rotations: Floats
    """(n, 3, 3)."""
    positions: Floats
    """(n, 3)."""

    @staticmethod
    def of(timed_poses: Iterable[tuple[float, Rigid]]) -> Trajectory:
        rows = list(timed_poses)
        return Trajectory(np.array([time for time, _ in rows]), *stack([pose for _, pose in rows]))

    def pose(self, row: int) -> Rigid:
        return Rigid(self.rotations[row], self.positions[row])

    def moved(self, new_from_world: Similarity) -> Trajectory:
        """The same path in another frame."""
        rotations = new_from_world.rotation @ self.rotations
        return Trajectory(self.times_s, rotations, new_from_world.apply(self.positions))

    def of_upright_frames(self, quarter_turns: int) -> Trajectory:
        """From poses of the sensor, the poses of its pictures once they are turned anticlockwise."""
        return self.of_mounted(Rigid(upright_from_sensor(quarter_turns).T))

    def of_mounted(self, own_from_other: Rigid) -> Trajectory:
        """The poses of something that is fixed to what these are the poses of."""
        positions = self.positions + self.rotations @ own_from_other.translation
        return Trajectory(self.times_s, self.rotations @ own_from_other.rotation, positions)

    def nearest(self, times_s: Floats, tolerance_s: float = SAME_FRAME_S) -> tuple[Ints, Mask]:
        """The row closest to each time, and whether it is within the tolerance."""
        if len(self) == 0:
            return np.zeros(len(times_s), int), np.zeros(len(times_s), bool)
        rows = np.searchsorted((self.times_s[1:] + self.times_s[:-1]) / 2, times_s)
        return rows, np.abs(self.times_s[rows] - times_s) < tolerance_s

    def at(self, time_s: float) -> Rigid | None:
        """The pose at a time, interpolated across short gaps."""
        after = int(np.searchsorted(self.times_s, time_s))
        if 0 < after < len(self):
            start_s, end_s = self.times_s[after - 1 : after + 1]
            if end_s - start_s <= _LONGEST_GAP_S:
                fraction = (time_s - start_s) / (end_s - start_s)
                return self.pose(after - 1).towards(self.pose(after), fraction)
        rows, found = self.nearest(np.array([time_s]))
        return self.pose(rows[0]) if found[0] else None

    def write(self, path: Path) -> None:
        quaternions = Rotation.from_matrix(self.rotations).as_quat(canonical=True)
        rows = np.column_stack([self.times_s, self.positions, quaternions])
        line = "%.6f %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"
        header = "# timestamp tx ty tz qx qy qz qw (world_from_camera)\n"
        write_text(path, header + "".join(line % tuple(row) for row in rows))
