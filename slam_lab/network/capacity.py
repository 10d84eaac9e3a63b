"""The most sessions that a server holds within a stated latency."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Summary = dict[str, Any]
MAX_CLIENTS = 10_000
_BISECTIONS = 2  # They find the capacity to a quarter of the last doubling.
_LOCALIZED_SHARE = 0.9  # A run fails if it localizes less than this, relative to the first run.


@dataclass
class Capacity:
    """The search, and the curve that it has measured so far."""

    p95_ms: float
    max_interval_s: float
    """A server keeps its latency low by asking sessions to send less often. That must have a limit too."""
    curve: list[Summary] = field(default_factory=list)

    @property
    def sessions(self) -> int:
        """The largest number of sessions that passed and lies below every number that failed."""
        failed = min((run["clients"] for run in self.curve if run["fault"]), default=MAX_CLIENTS + 1)
        return max((run["clients"] for run in self.curve if run["clients"] < failed), default=0)

    def find(self, run: Callable[[int], Summary], clients: int) -> None:
        """Double the sessions until a run fails, and then bisect."""
        while self._passes(run(clients)):
            if clients == MAX_CLIENTS:
                return
            clients = min(2 * clients, MAX_CLIENTS)
        bisections = 0
        while bisections < _BISECTIONS and (middle := (self.sessions + clients) // 2) > self.sessions:
            clients = clients if self._passes(run(middle)) else middle
            bisections += self.sessions > 0

    def summary(self) -> Summary:
        curve = sorted(self.curve, key=lambda run: run["clients"])
        return {
            "capacity": self.sessions,
            "limited_by": next((run["fault"] for run in curve if run["fault"]), None),
            "p95_limit_ms": self.p95_ms,
            "interval_limit_s": self.max_interval_s,
            "curve": curve,
        }

    def _passes(self, run: Summary) -> bool:
        self.curve.append(run | {"fault": self._fault(run)})
        return self.curve[-1]["fault"] is None

    def _fault(self, run: Summary) -> str | None:
        usual = (self.curve or [run])[0]["localized_share"]
        if run["errors"] or run["refused_sessions"]:
            return "errors" if run["errors"] else "the server's limit on sessions"
        if run["latency_ms_p95"] is None or run["latency_ms_p95"] > self.p95_ms:
            return "latency"
        if run["answer_interval_s"] > self.max_interval_s:
            return "the time between a session's answers"
        if run["localized_share"] == 0 or run["localized_share"] < _LOCALIZED_SHARE * usual:
            return "keyframes that are not localized"
        return None
