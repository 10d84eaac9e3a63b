"""Timing the stages of a piece of work."""

import time


class Stopwatch:
    def __init__(self) -> None:
        self._lap_started = time.perf_counter()
        self._cpu_started = time.thread_time()

    def lap_ms(self) -> float:
        """The time since the last lap."""
        started = self._lap_started
        self._lap_started = time.perf_counter()
        return 1000 * (self._lap_started - started)

    @property
    def cpu_ms(self) -> float:
        """This thread's processor time since the start."""
        return 1000 * (time.thread_time() - self._cpu_started)
