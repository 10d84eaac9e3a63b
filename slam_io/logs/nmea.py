"""NMEA 0183 logs, also with a receiver's binary messages between the sentences."""

import contextlib
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Heights
from slam_core.runtime.progress import Progress
from slam_io.text.times import DAY_S

SENTENCE = re.compile(
    r"\$([A-Z]{2}(?:GGA|RMC),[-+.,\w ]{0,200})(?:\*([0-9A-F]{2}))?", re.IGNORECASE | re.ASCII
)


def parse_nmea(text: str, origin: str, progress: Progress) -> tuple[Floats, Heights]:
    """Rows of time, latitude, longitude, height and 0 for the unknown accuracy, and the heights' datum.

    Heights become ellipsoidal by the receiver's own geoid separation. Without an RMC sentence there
    is no date, and times are seconds since midnight.
    """
    fixes: dict[float, list[float]] = {}
    midnight_s = None
    clock_s = 0.0
    sentences = list(_valid_sentences(found := SENTENCE.findall(text)))
    if len(sentences) < len(found):
        progress.note(
            f"skipped {len(found) - len(sentences)} of {len(found)} sentences of {origin}: wrong checksum"
        )
    for kind, *cells in sentences:
        with contextlib.suppress(ValueError, IndexError, OverflowError):
            of_day_s = 3600 * int(cells[0][:2]) + 60 * int(cells[0][2:4]) + float(cells[0][4:])
            clock_s = round(of_day_s + DAY_S * round((clock_s - of_day_s) / DAY_S) * bool(fixes), 3)
            if kind == "RMC" and cells[1] == "A":
                fixes.setdefault(clock_s, [*_degrees(cells[2:6]), np.nan, np.nan])
                date = datetime.strptime(cells[8], "%d%m%y").replace(tzinfo=UTC)
                midnight_s = date.timestamp() - (clock_s - of_day_s)
            elif kind == "GGA" and int(cells[5]) > 0:
                fixes[clock_s] = [*_degrees(cells[1:5]), float(cells[8] or "nan"), float(cells[10] or "nan")]
    rows = np.array([[(midnight_s or 0) + time_s, *fix] for time_s, fix in fixes.items()]).reshape(-1, 5)
    return with_separations(rows)


def with_separations(rows: Floats) -> tuple[Floats, Heights]:
    """Make heights ellipsoidal by adding the last column, the geoid separation, which is then zeroed.

    Rows whose separation is NaN take the median. If none has one, the heights stay above sea level.
    """
    rows = rows.copy()
    known = np.isfinite(rows[:, 4])
    if known.any():
        rows[:, 3] += np.where(known, rows[:, 4], np.median(rows[known, 4]))
    rows[:, 4] = 0
    return rows, "ellipsoid" if known.any() else "sea level"


def _valid_sentences(found: list[tuple[str, str]]) -> Iterator[list[str]]:
    """The fields of the sentences whose checksum is right. If most have one, those without are cut short."""
    required = 2 * sum(bool(checksum) for _, checksum in found) > len(found)
    for body, checksum in found:
        body = body.upper()
        if reduce(xor, body.encode()) == int(checksum, 16) if checksum else not required:
            yield body[2:].split(",")


def _degrees(cells: list[str]) -> list[float]:
    """Latitude and longitude, each from ddmm.mmmm and a letter."""
    pairs = ((divmod(float(cells[n]), 100), cells[n + 1]) for n in (0, 2))
    return [
        (degrees + minutes / 60) * (-1 if side in ("S", "W") else 1) for (degrees, minutes), side in pairs
    ]
