"""Telling each session when to send next.

Every answer books the first free slot of a timetable that the cores can just keep up with. So
requests arrive evenly spaced, and the cores stay busy behind a short queue. One interval for all
would leave sessions in step with each other, and the cores idle between their bursts.
"""

from collections import deque

_WAITING_PER_CORE = 1.0
"""Slots shorten or lengthen so that the queue has this length after one turn of all sessions."""
_NEWCOMERS_S = 0.5  # The time over which the arrival rate of new sessions is measured.


class Timetable:
    """The slots booked for sessions' next requests, on one monotonic clock."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._typical_s = 0.05
        self._slots_s: dict[int, float] = {}
        self._newcomers_s: deque[float] = deque(maxlen=16 * workers)

    def note_work(self, seconds: float) -> None:
        """Update the moving average of a request's duration. One slow outlier counts as 2 s at most."""
        self._typical_s += 0.05 * (min(seconds, 2.0) - self._typical_s)

    def note_newcomer(self, now_s: float) -> None:
        """Count a request that came without a slot."""
        self._newcomers_s.append(now_s)

    def book(self, session: int, now_s: float, queued: int) -> float:
        """Book the session's next slot, in place of any that it holds, and return its time."""
        self._slots_s.pop(session, None)
        length_s = self._slot_length_s(now_s, queued)
        self._slots_s = {key: time_s for key, time_s in self._slots_s.items() if time_s > now_s - length_s}
        free_s = now_s
        for booked_s in sorted(self._slots_s.values()):
            if booked_s - free_s >= length_s:
                break
            free_s = max(free_s, booked_s + length_s)
        self._slots_s[session] = free_s
        return free_s

    def _slot_length_s(self, now_s: float, queued: int) -> float:
        """The time between slots: a request's typical duration over the cores that new sessions leave free.

        The last factor stretches the slots while more than `_WAITING_PER_CORE` requests a core are queued.
        """
        newcomers_per_s = sum(time_s > now_s - _NEWCOMERS_S for time_s in self._newcomers_s) / _NEWCOMERS_S
        cores = max(self._workers - newcomers_per_s * self._typical_s, self._workers / 3)
        turn = len(self._slots_s) + self._workers + queued
        return self._typical_s / cores * (turn + queued) / (turn + _WAITING_PER_CORE * self._workers)
