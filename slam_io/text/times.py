"""Time stamps as files hold them: in an unnamed unit, or too coarse to tell two rows apart."""

from datetime import UTC, datetime

import numpy as np

from slam_core.arrays import Floats, rank_in_group
from slam_core.earth.geomagnetism import is_unix_time
from slam_core.runtime.progress import Progress

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_LONGEST_STEP_S = 5.0  # Cameras and sensors report more often, so longer steps mean a finer unit.
DAY_S = 86_400


def parse_iso_time(text: str) -> float:
    """The Unix time of an ISO 8601 date. One without a zone is read as UTC."""
    moment = datetime.fromisoformat(text.strip().upper())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def in_seconds(stamps: Floats, origin: object, progress: Progress) -> Floats:
    """Convert stamps whose unit is not named.

    Unix times show their unit by their size. For others it is guessed from the step between them,
    and a note says so unless the guess is seconds.
    """
    typical = float(np.median(np.abs(stamps)))
    step = float(np.median(np.diff(np.sort(stamps)))) if len(stamps) > 1 else 0.0
    for unit_s in _UNITS:
        if is_unix_time(typical * unit_s) and step * unit_s < DAY_S:
            return stamps * unit_s
    unit_s = next((unit_s for unit_s in _UNITS if step * unit_s < _LONGEST_STEP_S), 1e-9)
    if unit_s != 1:
        progress.note(
            f"the times of {origin} name no unit and are {step:g} apart, so they are read as "
            f"{_UNITS[unit_s]}. In a table, a header such as `time [s]` sets the unit"
        )
    return stamps * unit_s


def without_ties(times_s: Floats, origin: object, progress: Progress) -> Floats:
    """Spread equal times evenly over one tick of their clock, in the order given.

    EXIF and many logs count whole seconds. The tick is the smallest step between two times, 1 s at most.
    """
    distinct_s, groups, counts = np.unique(times_s, return_inverse=True, return_counts=True)
    if len(distinct_s) == len(times_s):
        return times_s
    tick_s = np.diff(distinct_s).min(initial=1.0)
    ranks = rank_in_group(groups, np.arange(len(groups)))
    progress.note(
        f"{counts[counts > 1].sum()} times of {origin} equal another, "
        f"so they are spread over the {tick_s:.3g} s that follow, in their order"
    )
    return np.asarray(times_s + tick_s * ranks / counts[groups])
