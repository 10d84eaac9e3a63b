"""Which keyframe to send, and when. One request is out at a time, so there is never a backlog."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from slam_core.wire.messages import KeyframeAnswer

_Item = TypeVar("_Item")

_WAITING = 4
_STALE_S = 0.5
"""A keyframe's worth falls by a factor of e in this time."""
_WELL_ANCHORED_INLIERS = 80
_SIGMA_GROWTH, _NEW_VIEW_DEG = 1.1, 10.0
_LEAST_HOLD_S, _LONGEST_HOLD_S = 0.4, 1.5
"""A well-anchored client waits between these. Answers also tell of new content, and of its own slips."""


@dataclass(frozen=True)
class _Waiting(Generic[_Item]):
    item: _Item
    time_s: float
    quality: float


@dataclass
class Outbox(Generic[_Item]):
    paced: bool = True
    """If false, neither the server's wishes nor good anchors hold a keyframe back."""
    _waiting: deque[_Waiting[_Item]] = field(default_factory=lambda: deque(maxlen=_WAITING))
    _sent: _Waiting[_Item] | None = None
    _sent_at_s: float = -math.inf
    _interval_s: float = 0.0
    _asked_interval_s: float = 0.0
    _anchored_sigma: float = 0.0
    """The pose's sigma just after the last answer, until it has grown. Else zero."""
    in_flight: bool = False
    well_anchored: bool = False

    def offer(self, item: _Item, time_s: float, quality: float, urgent: bool = False) -> None:
        """Queue a keyframe. An `urgent` one is of a map with no fix, and replaces the older ones."""
        if urgent:
            self._waiting.clear()
            self._interval_s, self._anchored_sigma, self.well_anchored = self._asked_interval_s, 0.0, False
        self._waiting.append(_Waiting(item, time_s, quality))

    def note_sigma(self, position_sigma: float, turn_deg: float = 0.0) -> None:
        """Take the newest pose's uncertainty, and its turn since the last keyframe that was sent.

        Once either has grown, keyframes are no longer held back. A turn leads to points of unknown depth.
        """
        if position_sigma > _SIGMA_GROWTH * self._anchored_sigma or turn_deg > _NEW_VIEW_DEG:
            self._anchored_sigma = 0.0

    def due_at_s(self) -> float:
        interval_s = max(self._interval_s, _LONGEST_HOLD_S if self._anchored_sigma else 0.0)
        return self._sent_at_s + interval_s if self._waiting and not self.in_flight else math.inf

    def take(self, now_s: float) -> _Item | None:
        """The best keyframe, weighing sharpness against age, if one is due."""
        if now_s < self.due_at_s():
            return None
        newest_s = self._waiting[-1].time_s
        best = max(
            self._waiting, key=lambda entry: entry.quality * math.exp((entry.time_s - newest_s) / _STALE_S)
        )
        while self._waiting.popleft() is not best:
            pass
        self._sent, self._sent_at_s, self.in_flight = best, now_s, True
        return best.item

    def answered(self, answer: KeyframeAnswer, position_sigma: float = 0.0) -> None:
        """`position_sigma` is that of the answer's keyframe now, or zero if the tracker cannot tell."""
        self.in_flight = False
        if self.paced:
            self.well_anchored = answer.fix is not None and answer.fix.inliers >= _WELL_ANCHORED_INLIERS
            self._asked_interval_s = answer.min_interval_s
            self._interval_s = max(answer.min_interval_s, _LEAST_HOLD_S * self.well_anchored)
            self._anchored_sigma = position_sigma * self.well_anchored

    def restart(self) -> None:
        """Make a keyframe due at once for a new session, even one that the old session had."""
        if self._sent and not self._waiting:
            self._waiting.append(self._sent)
        self.in_flight = self.well_anchored = False
        self._interval_s = self._anchored_sigma = 0.0
