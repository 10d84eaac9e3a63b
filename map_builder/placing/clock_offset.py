"""Checking a GPS log's clock against the camera's motion, and correcting it where the path allows.

A wrong offset between the clocks moves a map along its own path, and every fix still agrees if the
path is straight. So each offset is scored by how well the path's shape, seen from above, then fits
the track. Only corners and changes of speed that are well above the receiver's noise decide.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic, GpsFix
from slam_core.maps.manifest import WorldFrame
from slam_core.runtime.progress import Progress
from slam_io.logs.gps import GpsTrack, LoggedFix

_MIN_VIEWS, _MAX_VIEWS = 8, 150
_NEAR_S = 60.0  # Searched before the whole log, in which a second lap may fit as well as the first.
_FINEST_STEP_S, _MAX_STEPS = 0.05, 12_000
_NOISE_FLOOR_M = 0.7  # A smoothed track can fit a wrong stretch of a path this well.
_RIVAL_GAIN = 1.5  # An offset whose misfit exceeds the best by this much of it is ruled out.
_SHAPE_GAIN = 3.0
_DOUBT_RANGE_S = 5.0, 10.0  # The doubt that an offset may have: a third of it, within this range.


@dataclass(frozen=True)
class ClockCheck:
    offset_s: float
    """The best addition to the frames' times in the log."""
    doubt_s: float
    """Half the range of the offsets that fit about as well."""
    fits_as_it_is: bool
    is_decisive: bool
    speed_mps: float


def retimed(
    centres: Floats, fixes: Sequence[GpsFix], up: Floats, metric: bool, progress: Progress
) -> list[GpsFix]:
    """The fixes of the views at these centres, taken from their log again if its clock is off.

    Fixes that did not come from a separate log are left as they are.
    """
    result = list(fixes)
    level = centres @ WorldFrame(metric=False, up=up.tolist()).level_from_world.T
    logged = {row: fix for row, fix in enumerate(fixes) if isinstance(fix, LoggedFix)}
    for track in dict.fromkeys(fix.track for fix in logged.values() if fix.track):
        rows = [row for row, fix in logged.items() if fix.track is track]
        times_s = np.array([logged[row].log_time_s for row in rows])
        if (check := check_clock(level[rows, :2] @ (1, 1j), times_s, track, metric)) is None:
            continue
        progress.note(_in_words(check))
        if check.is_decisive and not check.fits_as_it_is:
            for row, time_s in zip(rows, times_s.tolist(), strict=True):
                result[row] = track.at(time_s + check.offset_s) or result[row]
    return result


def check_clock(path: Floats, times_s: Floats, track: GpsTrack, metric: bool) -> ClockCheck | None:
    """Find the clock offset at which a path best fits a track. None if the path is too short.

    `path` is the camera from above, as complex numbers, at these times of the log.
    """
    if len(path) < _MIN_VIEWS or not (np.ptp(times_s) > 0 and np.std(path) > 0):
        return None
    rows = np.argsort(times_s)[:: -(-len(path) // _MAX_VIEWS)]
    fit = _ShapeFit(path[rows] - path[rows].mean(), times_s[rows], track, metric)
    first_s, last_s = track.times_s[0] - times_s.min(), track.times_s[-1] - times_s.max()
    reach_s = np.ptp(times_s) + _NEAR_S
    near = fit.search(max(first_s, -reach_s), min(last_s, reach_s))
    if near.is_decisive or max(-first_s, last_s) <= reach_s:
        return near
    anywhere = fit.search(first_s, last_s)
    return anywhere if anywhere.is_decisive and not (near.fits_as_it_is and anywhere.fits_as_it_is) else near


class _ShapeFit:
    def __init__(self, path: Floats, times_s: Floats, track: GpsTrack, metric: bool) -> None:
        self._path, self._times_s, self._log_times_s, self._metric = path, times_s, track.times_s, metric
        places = np.column_stack([track.rows[:, :2], np.zeros(len(track.rows))])
        self._logged = Geodetic(*places[len(places) // 2]).to_enu(places)[:, :2] @ (1, 1j)

    def search(self, first_s: float, last_s: float) -> ClockCheck:
        """Over the offsets in this range, and none."""
        span_s = max(last_s - first_s, 0)
        offsets_s = np.append(
            0, first_s + np.linspace(0, span_s, min(int(span_s / _FINEST_STEP_S), _MAX_STEPS) + 1)
        )
        shares, scales = self._unexplained(offsets_s)
        best = int(shares.argmin())
        size_m = scales[best] * np.std(self._path)
        misfits_m = size_m * np.sqrt(shares)
        plausible = misfits_m <= np.hypot(misfits_m[best], max(_RIVAL_GAIN * misfits_m[best], _NOISE_FLOOR_M))
        doubt_s = float(np.ptp(offsets_s[plausible])) / 2
        has_shape = scales[best] * self._unevenness() > _SHAPE_GAIN * max(misfits_m[best], _NOISE_FLOOR_M / 2)
        is_narrow = doubt_s <= np.clip(abs(offsets_s[best]) / 3, *_DOUBT_RANGE_S)
        length_m = scales[0] * np.abs(np.diff(self._path)).sum()
        return ClockCheck(
            float(offsets_s[best]),
            doubt_s,
            bool(plausible[0]) or not has_shape,
            bool(has_shape and is_narrow),
            float(length_m / np.ptp(self._times_s)),
        )

    def _unexplained(self, offsets_s: Floats) -> tuple[Floats, Floats]:
        """For each offset, the share of the variance that the best similarity leaves, and its scale."""
        logged = np.interp(offsets_s[:, None] + self._times_s, self._log_times_s, self._logged)
        logged -= logged.mean(axis=1, keepdims=True)
        own, theirs = (np.abs(self._path) ** 2).sum(), (np.abs(logged) ** 2).sum(axis=1) + 1e-9
        common = np.abs(logged @ self._path.conj())
        if self._metric:
            return np.maximum(own + theirs - 2 * common, 0) / own, np.ones(len(offsets_s))
        return np.maximum(1 - common**2 / (own * theirs), 0), common / own

    def _unevenness(self) -> float:
        """How far the path is from a straight one at a steady speed, in its own units."""
        times_s = self._times_s - self._times_s.mean()
        return float(np.std(self._path - times_s * (times_s @ self._path) / (times_s @ times_s)))


def _in_words(check: ClockCheck) -> str:
    if check.is_decisive and check.fits_as_it_is:
        return f"the camera's motion confirms the GPS log's clock, to within {max(check.doubt_s, 0.1):.1f} s"
    if check.is_decisive:
        return (
            f"the camera's motion fits the GPS log {abs(check.offset_s):.2f} s "
            f"{'later' if check.offset_s > 0 else 'earlier'} than their clocks say, so that is used, "
            f"as if {check.offset_s:.2f} were added to --log-offset"
        )
    doubt = "has too few turns to check" if check.fits_as_it_is else "does not fit, but cannot correct,"
    return (
        f"the camera's path {doubt} the GPS log's clock. Each second that it is off "
        f"moves the map by {check.speed_mps:.1f} m: --log-offset corrects it"
    )
