"""GPS tracks: GPX, NMEA and CSV, known by content."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geodesy import TYPICAL_GPS_ACCURACY_M, GpsFix, Heights
from slam_core.readers.documents import parse_xml
from slam_core.readers.places import check_degrees, read_positions
from slam_core.readers.text import parse_iso_time, read_table, read_text

_LONGEST_GAP_S, _HELD_S = 30.0, 2.0
_SENTENCE = re.compile(r"\$([A-Z]{2}(?:GGA|RMC),[^*$\n]*)(?:\*([0-9A-F]{2}))?")
_DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class GpsTrack:
    times_s: Floats
    rows: Floats
    """Latitude, longitude, height or NaN, and accuracy in metres."""
    heights: Heights

    def at(self, time_s: float) -> GpsFix | None:
        """Interpolated, except across long gaps."""
        after = int(np.searchsorted(self.times_s, time_s))
        around = slice(max(after - 1, 0), after + 1)
        times_s, rows = self.times_s[around], self.rows[around].copy()
        if np.abs(times_s - time_s).min() > _HELD_S and not 0 < np.ptp(times_s) <= _LONGEST_GAP_S:
            return None
        rows[:, 1] = np.unwrap(rows[:, 1], period=360)
        latitude, longitude, height_m, accuracy_m = (
            float(np.interp(time_s, times_s, column)) for column in rows.T
        )
        return GpsFix(
            latitude, (longitude + 180) % 360 - 180, None if np.isnan(height_m) else height_m, accuracy_m
        )


def read_gps(path: Path, crs: str | None = None) -> GpsTrack:
    """`path` may be a Sensor Logger folder."""
    path = path / "Location.csv" if path.is_dir() else path
    text = read_text(path)
    if text.lstrip().startswith("<"):
        rows, heights = _gpx(text, path)
    else:
        rows, heights = _nmea(text.upper()) if _SENTENCE.search(text.upper()) else _table(path, crs)
    rows = rows[np.isfinite(rows[:, :3]).all(axis=1) & rows[:, 1:3].any(axis=1)]
    if len(rows) == 0:
        raise InputError(f"{path} holds no position with a time: record it again once the receiver has a fix")
    check_degrees(rows[:, 1:], str(path))
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    rows[:, 4] = np.where(rows[:, 4] > 0, rows[:, 4], TYPICAL_GPS_ACCURACY_M)
    return GpsTrack(rows[:, 0], rows[:, 1:], heights if np.isfinite(rows[:, 3]).any() else "unknown")


def _gpx(text: str, path: Path) -> tuple[Floats, Heights]:
    rows = []
    for point in parse_xml(text, path).iter("trkpt"):
        values = {name.lower(): value for name, value in point.attrib.items()} | {
            child.tag: child.text or "" for child in point
        }
        try:
            numbers = [
                float(values.get(name, "").strip().replace(",", ".") or "nan")
                for name in ("lat", "lon", "ele")
            ]
            rows.append([parse_iso_time(values["time"]) if values.get("time") else np.nan, *numbers, 0])
        except ValueError as error:
            raise InputError(f"{path}, track point {len(rows) + 1}: {error}: correct or remove it") from None
    return np.array(rows).reshape(-1, 5), "sea level"


def _nmea(text: str) -> tuple[Floats, Heights]:
    """Sentences that are cut short or fail their checksum are passed over, as any receiver's reader does."""
    fixes: dict[float, list[float]] = {}
    midnight_s, clock_s, separated = None, 0.0, False
    for body, checksum in _SENTENCE.findall(text):
        kind, *cells = body[2:].split(",")
        if checksum and reduce(xor, body.encode()) != int(checksum, 16):
            continue
        with contextlib.suppress(ValueError, IndexError):
            of_day_s = 3600 * int(cells[0][:2]) + 60 * int(cells[0][2:4]) + float(cells[0][4:])
            clock_s = round(of_day_s + _DAY_S * round((clock_s - of_day_s) / _DAY_S) * bool(fixes), 3)
            if kind == "RMC" and cells[1] == "A":
                fixes.setdefault(clock_s, [*_degrees(cells[2:6]), np.nan, 0])
                midnight_s = datetime.strptime(cells[8], "%d%m%y").replace(tzinfo=UTC).timestamp() - (
                    clock_s - of_day_s
                )
            elif kind == "GGA" and int(cells[5]) > 0:
                fixes[clock_s] = [*_degrees(cells[1:5]), float(cells[8] or "nan") + float(cells[10] or 0), 0]
                separated |= bool(cells[10])
    rows = np.array([[(midnight_s or 0) + time_s, *fix] for time_s, fix in fixes.items()]).reshape(-1, 5)
    return rows, "ellipsoid" if separated else "sea level"


def _degrees(cells: list[str]) -> list[float]:
    """From ddmm.mmmm and a letter, twice."""
    pairs = ((divmod(float(cells[n]), 100), cells[n + 1]) for n in (0, 2))
    return [
        (degrees + minutes / 60) * (-1 if side in ("S", "W") else 1) for (degrees, minutes), side in pairs
    ]


def _table(path: Path, crs: str | None) -> tuple[Floats, Heights]:
    table = read_table(path)
    positions = read_positions(table, crs)
    accuracy = table.column("horizontalaccuracy", "accuracy", "accuracym", "hacc")
    accuracies_m = (
        np.zeros(len(positions)) if accuracy is None else table.numbers(accuracy, blank_is_nan=True)[:, 0]
    )
    # Sensor Logger's `altitude` is above the ellipsoid. Other tables do not say.
    heights: Heights = "unknown" if table.column("secondselapsed") is None else "ellipsoid"
    return np.column_stack([table.times_s(table.time_column()), positions, accuracies_m]), heights
