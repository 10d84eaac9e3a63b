"""Exports of the Sensor Logger app, in Android's conventions whichever phone made them.

Unless its "Standardise Units & Frames" is on, an iPhone negates acceleration and gravity. Its
attitude has x to true north, where Android's has y to magnetic north. Metadata.csv says which it is.
"""

import csv
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, interpolate, unit
from slam_core.errors import InputError
from slam_core.geometry.transforms import nearest_rotation
from slam_core.storage.reading import read_text
from slam_io.text.names import find_file
from slam_io.text.tables import TextTable, read_table

_ENU_FROM_NORTH_WEST_UP = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


class SensorLogger:
    """One export's folder. Vectors are in the phone's axes: x right, y up and z out of the screen."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def file(self, sensor: str) -> Path:
        return find_file(self._folder, f"{sensor}.csv")

    def has(self, sensor: str) -> bool:
        """A sensor that was switched off leaves an empty file."""
        return self.file(sensor).is_file() and self.file(sensor).stat().st_size > 0

    def imu(self) -> tuple[Floats, Floats, Floats]:
        """Times, rates and specific forces. Accelerometer.csv has gravity taken out."""
        times_s, rates = self._vectors("Gyroscope")
        if self.has("TotalAcceleration") and not (self.has("Accelerometer") and self.has("Gravity")):
            return times_s, rates, self._at(times_s, "TotalAcceleration")
        forces = self._at(times_s, "Accelerometer") + self._at(times_s, "Gravity")
        return times_s, rates, self._sign * forces

    def attitude(self) -> tuple[Floats, Floats, bool]:
        """Times, east-north-up from the phone, and whether north is magnetic.

        North is the magnetometer's if it was recorded, as some phones start their own yaw anywhere.
        """
        if self.has("Orientation"):
            times_s, rotations, magnetic = self.orientation(read_table(self.file("Orientation")))
            if not self.has("Magnetometer"):
                return times_s, rotations, magnetic
            ups = rotations[:, 2]
        elif self.has("Gravity") and self.has("Magnetometer"):
            times_s, gravity = self._vectors("Gravity")
            ups = self._sign * unit(gravity)
        else:
            raise InputError(
                f"{self._folder} needs Orientation.csv, or Magnetometer.csv with Gravity.csv: "
                "export those sensors"
            )
        easts = unit(np.cross(self._at(times_s, "Magnetometer"), ups))
        return times_s, nearest_rotation(np.stack([easts, np.cross(ups, easts), ups], axis=1)), True

    def orientation(self, table: TextTable) -> tuple[Floats, Floats, bool]:
        """Like `attitude`, from the quaternions of this export's Orientation.csv alone."""
        times_s, rotations = table.times_s(), _rotations(table)
        if self._metadata.get("platform") == "ios" or self._sign < 0:
            return times_s, _ENU_FROM_NORTH_WEST_UP @ rotations, False
        return times_s, rotations, True

    @cached_property
    def _metadata(self) -> dict[str, str]:
        lines = read_text(self.file("Metadata")).lower().split("\n") if self.has("Metadata") else []
        lines = [line for line in lines if line.strip(" \t,;")]
        try:
            names, values = csv.reader(lines[-2:], delimiter=max(",;\t", key="".join(lines).count))
        except (ValueError, csv.Error):
            return {}
        return {name.strip(): value.strip() for name, value in zip(names, values, strict=False)}

    @cached_property
    def _sign(self) -> int:
        """-1 if accelerations must be negated to be Android's, else 1.

        Without Metadata.csv, the logged gravity is compared with the attitude.
        """
        if self._metadata.get("platform") in ("ios", "android"):
            standard = self._metadata.get("standardisation") in ("true", "1")
            return -1 if self._metadata["platform"] == "ios" and not standard else 1
        if not (self.has("Gravity") and self.has("Orientation")):
            return 1
        table = read_table(self.file("Orientation"))
        gravity = self._at(table.times_s(), "Gravity")
        return -1 if (gravity * _rotations(table)[:, 2]).sum() < 0 else 1

    def _vectors(self, sensor: str) -> tuple[Floats, Floats]:
        table = read_table(self.file(sensor))
        return table.times_s(), table.numbers(*table.required("x", "y", "z"))

    def _at(self, times_s: Floats, sensor: str) -> Floats:
        return interpolate(times_s, *self._vectors(sensor))


def _rotations(table: TextTable) -> Floats:
    quaternions = table.numbers(*table.required("qx", "qy", "qz", "qw"))
    for row in np.flatnonzero(np.abs(np.linalg.norm(quaternions, axis=1) - 1) > 0.5):
        raise table.fault(row, "the quaternion is not of length 1")
    return np.asarray(Rotation.from_quat(quaternions).as_matrix())
