"""Removing jitter from frame times. Frames are exposed at a steady rate, but stamped when they arrive."""

from collections import deque
from statistics import median

_REMEMBERED = 15
_JITTER = 0.3  # Of a frame's period. USB cameras reach 0.2, which would be as much error in every speed.


class FrameClock:
    def __init__(self) -> None:
        self._intervals_s: deque[float] = deque(maxlen=_REMEMBERED)
        self._stamp_s: float | None = None
        self._time_s = 0.0

    def steady(self, stamp_s: float) -> float:
        """Seconds since the first frame, with intervals close to whole periods taken to be just that."""
        if self._stamp_s is not None:
            interval_s = stamp_s - self._stamp_s
            self._intervals_s.append(interval_s)
            period_s = median(self._intervals_s)
            whole_s = period_s * max(round(interval_s / period_s), 1)
            self._time_s += whole_s if abs(whole_s - interval_s) < _JITTER * period_s else interval_s
        self._stamp_s = stamp_s
        return self._time_s
