"""What an operator sees: Prometheus metrics, and logs of one JSON object a line."""

import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from slam_core.wire.messages import Localization

_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)


class Metrics:
    def __init__(self, sessions: Callable[[], float], queued: Callable[[], float]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        Gauge("anchorslam_sessions", "Open sessions.", registry=registry).set_function(sessions)
        Gauge("anchorslam_queued", "Requests waiting for a core.", registry=registry).set_function(queued)
        self._requests = Counter(
            "anchorslam_requests", "Answered images.", ["map", "outcome"], registry=registry
        )
        self._failures = Counter(
            "anchorslam_failures", "Calls that ended in an error.", ["status"], registry=registry
        )
        self._stages = Histogram(
            "anchorslam_stage_seconds", "Time by stage.", ["stage"], buckets=_BUCKETS_S, registry=registry
        )

    def answered(self, map_name: str, answer: Localization) -> None:
        self._requests.labels(map_name, "localized" if answer.fix else "not_localized").inc()
        for stage in ("queue", "extract", "match", "register", "cpu"):
            self._stages.labels(stage).observe(getattr(answer.timings, f"{stage}_ms") / 1000)

    def refused(self, map_name: str) -> None:
        self._requests.labels(map_name, "refused").inc()

    def failed(self, status: str) -> None:
        self._failures.labels(status).inc()


class JsonFormatter(logging.Formatter):
    """Formats a record and its `extra={"fields": {...}}` as JSON. Never log images, poses or tokens."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "event": record.getMessage()}
        if record.exc_info:
            entry["trace"] = self.formatException(record.exc_info)
        return json.dumps(entry | getattr(record, "fields", {}))
