"""Compass and attitude logs: Sensor Logger's export, or a table of headings."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, unit
from slam_core.errors import InputError
from slam_core.geometry.transforms import facing, nearest_rotation
from slam_core.readers.text import TextTable, read_table

_HELD_S = 2.0
_PHONE_FROM_CAMERA = np.diag([1.0, -1.0, -1.0])  # The back camera, with the phone held upright.
_TRUE = ("trueheading", "truebearing", "headingtrue", "trueheadingdeg")
_MAGNETIC = ("magneticheading", "magneticbearing", "headingmagnetic", "magheading", "magneticheadingdeg")
_UNSAID = ("heading", "headingdeg", "azimuth", "compass")


@dataclass(frozen=True, eq=False)
class AttitudeLog:
    times_s: Floats
    rotations: Floats
    """From the camera to east, north and up. A log of headings alone gives a level camera."""
    magnetic: bool
    """True if north is magnetic north, for want of a declination."""

    def at(self, time_s: float) -> Floats | None:
        row = int(np.abs(self.times_s - time_s).argmin())
        return self.rotations[row] if abs(self.times_s[row] - time_s) <= _HELD_S else None


def read_attitude(path: Path, declination_deg: float | None = None) -> AttitudeLog:
    """The declination is how far magnetic north lies east of true north."""
    if path.is_dir():
        times_s, rotations, magnetic = *_sensor_logger(path), True
    else:
        times_s, rotations, magnetic = _table(read_table(path), declination_deg is not None)
    turn = Rotation.from_euler("z", -(declination_deg or 0) * magnetic, degrees=True).as_matrix()
    return AttitudeLog(times_s, turn @ rotations, magnetic and declination_deg is None)


def _table(table: TextTable, has_declination: bool) -> tuple[Floats, Floats, bool]:
    times_s = table.times_s(table.time_column())
    for names, magnetic in ((_TRUE, False), (_MAGNETIC, True), (_UNSAID, True)):
        if (column := table.column(*names)) is None:
            continue
        if names is _UNSAID and not has_declination:
            raise InputError(
                f"{table.path} does not say from which north its headings are: name the column "
                "true_heading or magnetic_heading, or give --declination (0 for true north)"
            )
        tilts = (table.column(name, f"{name}deg") for name in ("pitch", "roll"))
        pitch, roll = (0 * times_s if tilt is None else table.numbers(tilt)[:, 0] for tilt in tilts)
        return times_s, facing(table.numbers(column)[:, 0], pitch, roll), magnetic
    return times_s, _phone_rotations(table) @ _PHONE_FROM_CAMERA, True


def _phone_rotations(table: TextTable) -> Floats:
    columns = [column for axis in "xyzw" if (column := table.column(f"q{axis}")) is not None]
    if len(columns) < 4:
        raise InputError(
            f"{table.path} has no heading: "
            "give a column true_heading or magnetic_heading, or a Sensor Logger folder"
        )
    quaternions = table.numbers(*columns)
    for row in np.flatnonzero(np.linalg.norm(quaternions, axis=1) < 0.5):
        raise table.fault(row, "the quaternion is not of length 1")
    return np.asarray(Rotation.from_quat(quaternions).as_matrix())


def _sensor_logger(folder: Path) -> tuple[Floats, Floats]:
    """North is taken from the magnetometer, since phones disagree on the zero of their own yaw."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    if "magnetometer.csv" not in files or not files.keys() & {"orientation.csv", "gravity.csv"}:
        raise InputError(
            f"{folder} needs Magnetometer.csv with Orientation.csv or Gravity.csv: export those sensors"
        )
    table = read_table(files.get("orientation.csv") or files["gravity.csv"])
    times_s = table.times_s(table.time_column())
    ups = _phone_rotations(table)[:, 2] if "orientation.csv" in files else unit(_xyz(table))
    compass = read_table(files["magnetometer.csv"])
    fields = np.column_stack(
        [np.interp(times_s, compass.times_s(compass.time_column()), axis) for axis in _xyz(compass).T]
    )
    easts = unit(np.cross(fields, ups))
    level_from_phone = nearest_rotation(np.stack([easts, np.cross(ups, easts), ups], axis=1))
    return times_s, level_from_phone @ _PHONE_FROM_CAMERA


def _xyz(table: TextTable) -> Floats:
    return table.numbers(*table.required("x", "y", "z"))
