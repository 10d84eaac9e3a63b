"""A model of a link's delay, rate, loss and outages, which gives the time at which sent bytes arrive."""

import bisect
import math
import random

from slam_lab.network.profiles import Profile

PACKET_BYTES = 1460
_MIN_RETRANSMISSION_S = 0.2  # Linux's least retransmission timeout.


class Pipe:
    """One direction of a link. Times are seconds since the link came up."""

    def __init__(self, profile: Profile, upward: bool, seed: int) -> None:
        self._profile = profile
        self._upward = upward
        self._random = random.Random(2 * seed + upward)
        self._free_at_s = self._last_arrival_s = self._delay_s = 0.0

    def arrival_s(self, now_s: float, size: int) -> float:
        profile = self._profile
        if now_s >= self._free_at_s:  # Packets that follow each other closely share their delay.
            self._delay_s = max(self._random.gauss(profile.round_trip_ms / 2, profile.jitter_ms), 0) / 1000
        self._free_at_s = self._sent_by_s(max(now_s, self._free_at_s), 8 * size / 1000)
        lost = self._random.random() > (1 - profile.loss) ** math.ceil(size / PACKET_BYTES)
        stall_s = lost * (_MIN_RETRANSMISSION_S + profile.round_trip_ms / 1000)
        self._last_arrival_s = max(self._last_arrival_s, self._free_at_s + self._delay_s + stall_s)
        return self._last_arrival_s

    def _sent_by_s(self, time_s: float, kbit: float) -> float:
        while True:
            kbps, holds_s = self._rate(time_s)
            if kbps * holds_s >= kbit:
                return time_s + kbit / kbps
            time_s = time_s + holds_s + 1e-9
            kbit = kbit - kbps * holds_s

    def _rate(self, time_s: float) -> tuple[float, float]:
        """The rate at a time, and for how long it holds."""
        profile = self._profile
        holds_s = math.inf
        if profile.outage_s:
            left_s = profile.outage_every_s - time_s % profile.outage_every_s
            if left_s <= profile.outage_s:
                return 0.0, left_s
            holds_s = left_s - profile.outage_s
        if not (trace := profile.trace):
            return (profile.up_kbps if self._upward else profile.down_kbps), holds_s
        row = bisect.bisect_right(trace.starts_s, time_s := time_s % trace.length_s) - 1
        ends_s = trace.starts_s[row + 1] if row + 1 < len(trace.starts_s) else trace.length_s
        return (trace.up_kbps if self._upward else trace.down_kbps)[row], min(holds_s, ends_s - time_s)
