"""Which keyframe to send, and when. One request is in flight at a time, so there is never a backlog."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from slam_client.link.settings import LinkSettings
from slam_core.wire.messages import KeyframeAnswer

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class _Waiting(Generic[_Item]):
    item: _Item
    time_s: float
    sharpness: float


class Outbox(Generic[_Item]):
    def __init__(self, paced: bool = True, settings: LinkSettings | None = None) -> None:
        """If not `paced`, neither the server's requested interval nor a good fix holds a keyframe back."""
        self.in_flight = False
        self.well_anchored = False
        self._paced = paced
        self._settings = settings or LinkSettings()
        self._waiting: deque[_Waiting[_Item]] = deque(maxlen=self._settings.waiting_keyframes)
        self._sent: _Waiting[_Item] | None = None
        self._sent_at_s = -math.inf
        self._server_interval_s = 0.0
        self._sigma_at_fix = 0.0
        """The position's sigma just after a good fix. Zero once it has grown, which ends the long hold."""

    @property
    def is_empty(self) -> bool:
        return not (self._waiting or self.in_flight)

    def offer(self, item: _Item, time_s: float, sharpness: float, urgent: bool = False) -> None:
        """Queue a keyframe. An `urgent` one, of a local map with no fix yet, replaces the older ones."""
        if urgent:
            self._waiting.clear()
            self.well_anchored = False
        self._waiting.append(_Waiting(item, time_s, sharpness))

    def note_sigma(self, position_sigma: float, turn_deg: float = 0.0) -> None:
        """End the long hold if the newest pose's sigma has grown, or it has turned since the last request."""
        has_drifted = position_sigma > self._settings.sigma_growth * self._sigma_at_fix
        if has_drifted or turn_deg > self._settings.new_view_deg:
            self._sigma_at_fix = 0.0

    def due_at_s(self) -> float:
        """When `take` will next give a keyframe. Infinite with none waiting, or with one in flight."""
        if self.in_flight or not self._waiting:
            return math.inf
        hold_s = self._settings.max_hold_s if self._sigma_at_fix else self._settings.min_hold_s
        return self._sent_at_s + max(self._server_interval_s, hold_s if self.well_anchored else 0.0)

    def take(self, now_s: float) -> _Item | None:
        """The best keyframe, weighing sharpness against age, if one is due. Older ones are dropped."""
        if now_s < self.due_at_s():
            return None
        newest_s = self._waiting[-1].time_s
        staleness_s = self._settings.staleness_s
        best = max(self._waiting, key=lambda k: k.sharpness * math.exp((k.time_s - newest_s) / staleness_s))
        while self._waiting.popleft() is not best:
            pass
        self._sent = best
        self._sent_at_s = now_s
        self.in_flight = True
        return best.item

    def answered(self, answer: KeyframeAnswer, position_sigma: float = 0.0) -> None:
        """`position_sigma` is that of the answer's keyframe now, or zero if the tracker cannot tell."""
        self.in_flight = False
        if self._paced:
            inliers = answer.fix.inliers if answer.fix else 0
            self.well_anchored = inliers >= self._settings.well_anchored_inliers
            self._server_interval_s = answer.min_interval_s
            self._sigma_at_fix = position_sigma

    def restart(self) -> None:
        """Make a keyframe due at once for a new session. With none waiting, the last one is sent again."""
        if self._sent and not self._waiting:
            self._waiting.append(self._sent)
        self.in_flight = False
        self.well_anchored = False
        self._server_interval_s = 0.0
