"""Putting a sensor log on a recording's clock."""

from slam_core.arrays import Floats
from slam_core.earth.geomagnetism import is_unix_time
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Recording, StartTime
from slam_io.text.times import DAY_S

_SLACK_S = 30.0  # A time zone fits if the recording then lies within its log, give or take this.
_SLOWEST_FPS = 10.0  # Bounds the duration of a recording that states only its number of frames.


def log_lead_s(
    recording: Recording,
    log_times_s: Floats,
    name: str,
    offset_s: float,
    progress: Progress,
    may_guess: bool = True,
) -> float:
    """The offset to add to a frame's time to get the log's time. A note says how it was found.

    `offset_s` is the user's correction. Frames that are on the log's clock need no note. If nothing
    ties the clocks, both are taken to start together. With `may_guess` false that is done only if the
    user gave an offset, and otherwise the result is 0.
    """
    if (first := next(iter(recording), None)) is None:
        return offset_s
    start = _start_in_log(recording, first.time_s, float(log_times_s.min()), float(log_times_s.max()))
    if start is None and not (may_guess or offset_s):
        return 0.0
    correction = f", with --log-offset {offset_s:g}" if offset_s else ". --log-offset shifts it"
    if start is None:
        progress.note(
            f"{name} is on another clock than the frames, so they are taken to start together{correction}"
        )
        return float(log_times_s.min()) + offset_s - first.time_s
    if start.basis or offset_s:
        into_s = start.utc_s + offset_s - float(log_times_s.min())
        where = f"{into_s:.2f} s into" if into_s >= 0 else f"{-into_s:.2f} s before"
        progress.note(
            f"the first frame is put {where} {name}, by {start.basis or 'their common clock'}{correction}"
        )
    return start.utc_s + offset_s - first.time_s


def _start_in_log(recording: Recording, first_s: float, begins_s: float, ends_s: float) -> StartTime | None:
    """The first frame's time on the log's clock, by the first rule that makes the two overlap.

    The rules are: the frames' own times, the recording's start time, the time of day of either for a log
    without dates, and either read as local time if exactly one time zone fits.
    """
    duration_s = recording.duration_s or (recording.length or 0) / _SLOWEST_FPS
    stated = [StartTime(first_s, ""), *filter(None, [recording.start])]
    dated = [start for start in stated if is_unix_time(start.utc_s)]
    if ends_s < 2 * DAY_S and begins_s > duration_s + 1:  # NMEA without a date counts from midnight.
        stated += [
            StartTime(start.utc_s % DAY_S, f"the time of day of {start.basis or 'the frames'}")
            for start in dated
        ]
    for start in stated:
        if begins_s - duration_s - 1 <= start.utc_s <= ends_s:
            return start
    for start in dated:  # Many cameras write their local time as if it were UTC.
        for step_h in (1.0, 0.25):
            zones_h = [step_h * n for n in range(int(-12 / step_h), int(14 / step_h) + 1)]
            earliest_s, latest_s = begins_s - _SLACK_S, ends_s - duration_s + _SLACK_S
            fitting = [h for h in zones_h if earliest_s <= start.utc_s - 3600 * h <= latest_s]
            if len(fitting) == 1:
                basis = start.basis or "the times of the frames"
                zone_h = fitting[0]
                return StartTime(
                    start.utc_s - 3600 * zone_h, f"{basis}, read as local time at UTC{zone_h:+g}"
                )
    return None
