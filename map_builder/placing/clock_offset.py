"""Checking a GPS log's clock against the camera's motion, and correcting it where the path allows.

A wrong offset between the clocks moves a map along its own path, and every fix still agrees if the
path is straight. So each offset is scored by how well the path's shape, seen from above, then fits
the track. Only corners and changes of speed that are well above the receiver's noise decide. Other rates of
the clock are tried in the same way: a time-lapse covers more of the track than its times say.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from map_builder.placing.settings import PlacingSettings
from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic, GpsFix
from slam_core.errors import MapError
from slam_core.maps.manifest import WorldFrame
from slam_core.runtime.progress import Progress
from slam_io.logs.gps import GpsTrack, LoggedFix

_MIN_VIEWS = 8  # Fewer say nothing of a path's shape.
_MAX_VIEWS = 150  # Longer paths are thinned to this, for speed.
_NEAR_S = 60.0  # Searched before the whole log, in which a second lap may fit as well as the first.
_FINEST_STEP_S = 0.05  # Of the grid of offsets,
_MAX_STEPS = 12_000  # unless it would have more steps than this.


@dataclass(frozen=True)
class ClockCheck:
    offset_s: float
    """The best addition to the frames' times in the log."""
    uncertainty_s: float
    """Half the range of the offsets that fit about as well."""
    fits_as_it_is: bool
    """Whether an offset of zero is among those."""
    is_decisive: bool
    """Whether the path has enough shape, and the range is narrow enough, to trust the best offset."""
    speed_mps: float
    misfit_m: float
    """At the best offset. It is at least half of the noise floor."""
    size_m: float
    """The spread of the path, as fitted there."""

    def beats(self, other: "ClockCheck", gain: float) -> bool:
        """Whether it fits this much better, both in metres and for its size. Either alone favours a scale."""
        worse_m = other.misfit_m * min(1.0, self.size_m / max(other.size_m, 1e-9))
        return self.is_decisive and gain * self.misfit_m < worse_m


def retimed(
    centres: Floats,
    fixes: Sequence[GpsFix],
    up: Floats,
    metric: bool,
    settings: PlacingSettings,
    progress: Progress,
) -> list[GpsFix]:
    """Check each GPS log's clock against the views' `centres`, and return their fixes at the right times.

    Fixes that did not come from a separate log are left as they are.
    """
    result = list(fixes)
    level = centres @ WorldFrame(metric=False, up=up.tolist()).level_from_world.T
    logged = {row: fix for row, fix in enumerate(fixes) if isinstance(fix, LoggedFix)}
    for track in dict.fromkeys(fix.track for fix in logged.values() if fix.track):
        rows = [row for row, fix in logged.items() if fix.track is track]
        times_s = np.array([logged[row].log_time_s for row in rows])
        path = level[rows, :2] @ (1, 1j)
        if (check := check_clock(path, times_s, track, metric, settings)) is None:
            continue
        if rate := _better_rate(path, times_s, track, check, metric, settings):
            raise MapError(
                f"the camera's path fits the GPS log only if each second of the video took {rate:g} s, as in "
                f"{'a time-lapse' if rate > 1 else 'slow motion'}: give a recording at its true speed"
            )
        progress.note(_in_words(check))
        if check.is_decisive and not check.fits_as_it_is:
            for row, time_s in zip(rows, times_s.tolist(), strict=True):
                result[row] = track.at(time_s + check.offset_s) or result[row]
    return result


def _better_rate(
    path: Floats, times_s: Floats, track: GpsTrack, check: ClockCheck, metric: bool, settings: PlacingSettings
) -> float | None:
    """Another rate of the clock, at which the path fits decisively and far better than in `check`."""
    if check.is_decisive and check.fits_as_it_is:
        return None
    spans_s = {rate: rate * (times_s - times_s.min()) for rate in settings.clock_rates}
    checks = {
        rate: check_clock(path, times_s.min() + span_s, track, metric, settings)
        for rate, span_s in spans_s.items()
        if span_s.max() <= np.ptp(track.times_s)
    }
    gain = settings.clock_shape_gain
    better = {rate: each.misfit_m for rate, each in checks.items() if each and each.beats(check, gain)}
    return min(better, key=better.__getitem__, default=None)


def check_clock(
    path: Floats, times_s: Floats, track: GpsTrack, metric: bool, settings: PlacingSettings
) -> ClockCheck | None:
    """Find the clock offset at which a path best fits a track. None if the path is too short.

    `path` is the camera from above, as complex numbers, at these times of the log.
    """
    if len(path) < _MIN_VIEWS or not (np.ptp(times_s) > 0 and np.std(path) > 0):
        return None
    rows = np.argsort(times_s)[:: -(-len(path) // _MAX_VIEWS)]
    fit = _ShapeFit(path[rows] - path[rows].mean(), times_s[rows], track, metric, settings)
    first_s = track.times_s[0] - times_s.min()
    last_s = track.times_s[-1] - times_s.max()
    reach_s = np.ptp(times_s) + _NEAR_S
    near = fit.search(max(first_s, -reach_s), min(last_s, reach_s))
    if near.is_decisive or max(-first_s, last_s) <= reach_s:
        return near
    anywhere = fit.search(first_s, last_s)
    return anywhere if anywhere.is_decisive and not (near.fits_as_it_is and anywhere.fits_as_it_is) else near


@dataclass(frozen=True, eq=False)
class _ShapeFit:
    """Fits a centred path to a GPS track by a similarity of the plane, at many clock offsets at once."""

    path: Floats
    times_s: Floats
    track: GpsTrack
    metric: bool
    settings: PlacingSettings

    def search(self, first_s: float, last_s: float) -> ClockCheck:
        """Try a grid of offsets over this range, and an offset of zero."""
        settings = self.settings
        span_s = max(last_s - first_s, 0)
        offsets_s = np.append(
            0, first_s + np.linspace(0, span_s, min(int(span_s / _FINEST_STEP_S), _MAX_STEPS) + 1)
        )
        shares, scales = self._unexplained(offsets_s)
        best = int(shares.argmin())
        size_m = scales[best] * np.std(self.path)
        misfits_m = size_m * np.sqrt(shares)
        margin_m = max(settings.clock_rival_gain * misfits_m[best], settings.clock_noise_floor_m)
        plausible = misfits_m <= np.hypot(misfits_m[best], margin_m)
        uncertainty_s = float(np.ptp(offsets_s[plausible])) / 2
        noise_m = max(misfits_m[best], settings.clock_noise_floor_m / 2)
        has_shape = scales[best] * self._unevenness() > settings.clock_shape_gain * noise_m
        is_narrow = uncertainty_s <= np.clip(abs(offsets_s[best]) / 3, *settings.clock_uncertainty_s)
        length_m = scales[0] * np.abs(np.diff(self.path)).sum()
        return ClockCheck(
            float(offsets_s[best]),
            uncertainty_s,
            bool(plausible[0]) or not has_shape,
            bool(has_shape and is_narrow),
            float(length_m / np.ptp(self.times_s)),
            float(noise_m),
            float(size_m),
        )

    def _unexplained(self, offsets_s: Floats) -> tuple[Floats, Floats]:
        """For each offset, the share of the variance that the best similarity leaves, and its scale."""
        places = np.pad(self.track.rows[:, :2], ((0, 0), (0, 1)))
        track = Geodetic(*places[len(places) // 2]).to_enu(places)[:, :2] @ (1, 1j)
        logged = np.interp(offsets_s[:, None] + self.times_s, self.track.times_s, track)
        logged -= logged.mean(axis=1, keepdims=True)
        own = (np.abs(self.path) ** 2).sum()
        theirs = (np.abs(logged) ** 2).sum(axis=1) + 1e-9
        common = np.abs(logged @ self.path.conj())
        if self.metric:
            return np.maximum(own + theirs - 2 * common, 0) / own, np.ones(len(offsets_s))
        return np.maximum(1 - common**2 / (own * theirs), 0), common / own

    def _unevenness(self) -> float:
        """How far the path is from a straight one at a steady speed, in its own units."""
        times_s = self.times_s - self.times_s.mean()
        return float(np.std(self.path - times_s * (times_s @ self.path) / (times_s @ times_s)))


def _in_words(check: ClockCheck) -> str:
    if check.is_decisive and check.fits_as_it_is:
        within_s = max(check.uncertainty_s, 0.1)
        return f"the camera's motion confirms the GPS log's clock, to within {within_s:.1f} s"
    if check.is_decisive:
        return (
            f"the camera's motion fits the GPS log {abs(check.offset_s):.2f} s "
            f"{'later' if check.offset_s > 0 else 'earlier'} than their clocks say, so that is used, "
            f"as if {check.offset_s:.2f} were added to --log-offset"
        )
    verdict = "has too few turns to check" if check.fits_as_it_is else "does not fit, but cannot correct,"
    return (
        f"the camera's path {verdict} the GPS log's clock. Each second that it is off "
        f"moves the map by {check.speed_mps:.1f} m: --log-offset corrects it. "
        "The scale also rests on the video playing at its true speed"
    )
