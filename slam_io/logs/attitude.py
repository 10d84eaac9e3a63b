"""Compass and attitude logs: Sensor Logger's export, or a table of headings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import facing, rotation_exp
from slam_core.runtime.progress import SILENT, Progress
from slam_io.logs.sensor_logger import SensorLogger
from slam_io.text.headers import DEGREES, factor_of
from slam_io.text.tables import TextTable, read_table

PHONE_FROM_PORTRAIT = np.diag([1.0, -1.0, -1.0])
"""The rotation from the back camera's axes to the phone's, for portrait pictures."""

_HELD_S = 2.0  # A frame further than this from every sample gets no attitude.
_TRUE = ("trueheading", "truebearing", "headingtrue", "trueheadingdeg")
_MAGNETIC = ("magneticheading", "magneticbearing", "headingmagnetic", "magheading", "magneticheadingdeg")
_UNSPECIFIED = ("heading", "headingdeg", "azimuth", "compass")


@dataclass(frozen=True, eq=False)
class AttitudeLog:
    times_s: Floats
    rotations: Floats
    """From the camera to east, north and up. A log of headings alone gives a level camera."""
    magnetic: bool
    """True while north is magnetic north, because no declination has been applied."""
    of_phone: bool = False
    """True if it is a phone's attitude, and the camera is that of its portrait pictures."""

    def at(self, time_s: float, phone_from_camera: Floats = PHONE_FROM_PORTRAIT) -> Floats | None:
        """The nearest attitude. A phone's is given for pictures that have these axes."""
        row = int(np.abs(self.times_s - time_s).argmin())
        if abs(self.times_s[row] - time_s) > _HELD_S:
            return None
        turn = PHONE_FROM_PORTRAIT.T @ phone_from_camera if self.of_phone else np.eye(3)
        return np.asarray(self.rotations[row] @ turn)

    def to_true_north(self, declination_deg: float | None) -> AttitudeLog:
        """The declination is how far magnetic north lies east of true north."""
        if declination_deg is None or not self.magnetic:
            return self
        true_from_magnetic = rotation_exp(np.radians([0, 0, -declination_deg]))
        return replace(self, rotations=true_from_magnetic @ self.rotations, magnetic=False)


def read_attitude(
    path: Path, declination_deg: float | None = None, assume_true: bool = False, progress: Progress = SILENT
) -> AttitudeLog:
    """Read a table of headings, a Sensor Logger folder, or its Orientation.csv.

    Headings that name no north are magnetic if there is a declination, or else true with `assume_true`.
    """
    if path.is_dir():
        log = _of_phone(*SensorLogger(path).attitude())
    else:
        log = _table(read_table(path), declination_deg is not None, assume_true, progress)
    return log.to_true_north(declination_deg)


def _of_phone(times_s: Floats, level_from_phone: Floats, magnetic: bool) -> AttitudeLog:
    return AttitudeLog(times_s, level_from_phone @ PHONE_FROM_PORTRAIT, magnetic, of_phone=True)


def _table(table: TextTable, has_declination: bool, assume_true: bool, progress: Progress) -> AttitudeLog:
    times_s = table.times_s(progress=progress)
    for names, magnetic in ((_TRUE, False), (_MAGNETIC, True), (_UNSPECIFIED, has_declination)):
        if (column := table.column(*names)) is None:
            continue
        if names is _UNSPECIFIED and not (has_declination or assume_true):
            raise InputError(
                f"{table.path} does not say from which north its headings are: name the column "
                "true_heading or magnetic_heading, or give --declination (0 for true north)"
            )
        if names is _UNSPECIFIED and not has_declination:
            progress.note(
                f"the headings of {table.path} are taken to be from true north. If not, give --declination"
            )
        headings = table.numbers(column, units=DEGREES)[:, 0]
        if not factor_of(table.header[column], DEGREES) and 0 < np.abs(headings).max() <= 2 * np.pi:
            progress.note(
                f"the headings of {table.path} are read as degrees, though none exceeds 2π. "
                "If they are radians, add [rad] to the column's name"
            )
        pitches, rolls = (table.optional((name, f"{name}deg"), 0, DEGREES) for name in ("pitch", "roll"))
        return AttitudeLog(times_s, facing(headings, pitches, rolls), magnetic)
    if table.column("qw") is None:
        raise InputError(
            f"{table.path} has no heading: "
            "give a column true_heading or magnetic_heading, or a Sensor Logger folder"
        )
    return _of_phone(*SensorLogger(table.path.parent).orientation(table))
