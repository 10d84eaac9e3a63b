"""GPS tracks: GPX, NMEA, DJI's subtitles and tables, known by content."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from slam_core.arrays import Floats, interpolate
from slam_core.earth.geodesy import TYPICAL_GPS_ACCURACY_M, GpsFix, Heights
from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.reading import MAX_TEXT_BYTES, read_text, require_file
from slam_io.logs.dji import parse_dji, srt_cues
from slam_io.logs.nmea import SENTENCE, parse_nmea, with_separations
from slam_io.logs.places import check_degrees, heights_of, read_positions
from slam_io.logs.sensor_logger import SensorLogger
from slam_io.text.documents import parse_xml
from slam_io.text.headers import METRES
from slam_io.text.tables import read_table
from slam_io.text.times import parse_iso_time

_LONGEST_GAP_S = 30.0  # Positions are interpolated across gaps up to this long.
_HELD_S = 2.0  # Beside a longer gap, or beyond the track's ends, a fix still holds for this long.


@dataclass(frozen=True, eq=False)
class GpsTrack:
    times_s: Floats
    rows: Floats
    """Latitude, longitude, height or NaN, and accuracy in metres."""
    heights: Heights

    def at(self, time_s: float) -> GpsFix | None:
        """The fix at a time: interpolated, except across long gaps."""
        after = int(np.searchsorted(self.times_s, time_s))
        around = slice(max(after - 1, 0), after + 1)
        times_s = self.times_s[around]
        rows = self.rows[around].copy()
        if np.abs(times_s - time_s).min() > _HELD_S and not 0 < np.ptp(times_s) <= _LONGEST_GAP_S:
            return None
        rows[:, 1] = np.unwrap(rows[:, 1], period=360)
        latitude, longitude, height_m, accuracy_m = interpolate(time_s, times_s, rows).tolist()
        return GpsFix(
            latitude, (longitude + 180) % 360 - 180, None if np.isnan(height_m) else height_m, accuracy_m
        )


@dataclass(frozen=True)
class LoggedFix(GpsFix):
    """A fix from a separate log, with its time there, so that the log's clock can be checked."""

    track: GpsTrack | None = field(default=None, compare=False, repr=False)
    log_time_s: float = 0.0


def read_gps(path: Path, crs: str | None = None, progress: Progress = SILENT) -> GpsTrack:
    """A GPX, NMEA or DJI subtitle file, a table, or a Sensor Logger folder."""
    path = SensorLogger(path).file("Location") if path.is_dir() else path
    require_file(path, MAX_TEXT_BYTES)
    raw = path.read_bytes().decode("latin-1")  # A receiver's log may hold binary messages.
    text = raw if SENTENCE.search(raw) and "<gpx" not in raw[:4096].lower() else read_text(path)
    heights: Heights
    if text is not raw and text.lstrip().startswith("<"):
        rows, heights = _gpx(text, path, progress)
    elif SENTENCE.search(text):
        rows, heights = parse_nmea(text, str(path), progress)
    elif cues := srt_cues(text):
        rows, heights = parse_dji(cues), "unknown"
    else:
        rows, heights = _table(path, crs, progress)
    if (track := gps_track(rows, heights, str(path))) is None:
        raise InputError(f"{path} holds no position with a time: record it again once the receiver has a fix")
    if skipped := len(rows) - len(track.times_s):
        progress.note(
            f"skipped {skipped} of {len(rows)} rows of {path}, which have no fix or no time of their own"
        )
    return track


def gps_track(rows: Floats, heights: Heights, origin: str) -> GpsTrack | None:
    """The track of the rows that have a time and a fix: time, latitude, longitude, height and accuracy."""
    rows = rows[np.isfinite(rows[:, :3]).all(axis=1) & rows[:, 1:3].any(axis=1)]
    if len(rows) == 0:
        return None
    check_degrees(rows[:, 1:], origin)
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    rows[:, 4] = np.where(rows[:, 4] > 0, rows[:, 4], TYPICAL_GPS_ACCURACY_M)
    return GpsTrack(rows[:, 0], rows[:, 1:], heights if np.isfinite(rows[:, 3]).any() else "unknown")


def _gpx(text: str, path: Path, progress: Progress) -> tuple[Floats, Heights]:
    """Join the tracks. Those that overlap in time are of different receivers, so only the first is kept."""
    root = parse_xml(text, path)
    rows = np.empty((0, 5))
    for number, track in enumerate(list(root.iter("trk")) or [root], start=1):
        points = _gpx_points(track, path)
        times_s = points[np.isfinite(points[:, 0]), 0]
        if len(times_s) and ((rows[:, 0] > times_s.min()) & (rows[:, 0] < times_s.max())).any():
            progress.note(f"left out track {number} of {path}, which runs at the same time as an earlier one")
        else:
            rows = np.vstack([rows, points])
    return with_separations(rows)


def _gpx_points(track: Element, path: Path) -> Floats:
    """Rows of time, latitude, longitude, height and the geoid's height. What is missing is NaN."""
    rows = []
    for point in track.iter("trkpt"):
        values = {name.lower(): value for name, value in point.attrib.items()}
        values |= {child.tag: child.text or "" for child in point}
        try:
            numbers = [
                float(values.get(name, "").strip().replace(",", ".") or "nan")
                for name in ("lat", "lon", "ele", "geoidheight")
            ]
            rows.append([parse_iso_time(values["time"]) if values.get("time") else np.nan, *numbers])
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}, track point {len(rows) + 1}: {error}: correct or remove it") from None
    return np.array(rows).reshape(-1, 5)


def _table(path: Path, crs: str | None, progress: Progress) -> tuple[Floats, Heights]:
    table = read_table(path)
    positions = read_positions(table, crs)
    names = ("horizontalaccuracy", "accuracy", "accuracym", "hacc")
    accuracies_m = table.optional(names, 0, METRES, blank_is_nan=True)
    # Sensor Logger's `altitude` is above the ellipsoid.
    heights: Heights = heights_of(table, crs) if table.column("secondselapsed") is None else "ellipsoid"
    return np.column_stack([table.times_s(progress=progress), positions, accuracies_m]), heights
