"""What an operator sees: Prometheus metrics, and logs of one JSON object a line."""

import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector
from prometheus_client.registry import Collector

from slam_core.errors import AnchorSlamError
from slam_core.wire.messages import Localization

_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)
_log = logging.getLogger("anchorslam")


class ProcessTreeCollector(Collector):
    """Prometheus's standard process metrics, with CPU time and resident memory summed over the children too.

    Memory is the proportional set size, so a page that several workers share counts once.
    """

    def __init__(self, children: Callable[[], list[int]]) -> None:
        self._children = children
        self._own = ProcessCollector(registry=None)
        self._cpu_s = 0.0

    def collect(self) -> Iterator[Metric]:
        cpu_s, memory_bytes = 0.0, 0
        # A reaped child's CPU time moves to its parent. As the parent is read first, a child that is reaped
        # during this loop is missed once, and never counted twice. The maximum hides that dip.
        for pid in [os.getpid(), *self._children()]:
            with suppress(OSError):
                ticks = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[11:15]
                cpu_s += sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")  # utime, stime, cutime and cstime.
                sizes_kb = re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)
                memory_bytes += 1024 * sum(map(int, sizes_kb))
        self._cpu_s = max(self._cpu_s, cpu_s)
        totals = {"process_cpu_seconds": self._cpu_s, "process_resident_memory_bytes": memory_bytes}
        for metric in self._own.collect():
            if total := totals.get(metric.name):
                metric.samples = [sample._replace(value=total) for sample in metric.samples]
            yield metric


class Metrics:
    def __init__(
        self, sessions: Callable[[], float], queued: Callable[[], float], children: Callable[[], list[int]]
    ) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(ProcessTreeCollector(children))
        Gauge("anchorslam_sessions", "Open sessions.", registry=registry).set_function(sessions)
        Gauge("anchorslam_queued", "Requests waiting for a core.", registry=registry).set_function(queued)
        self.requests = Counter(
            "anchorslam_requests", "Answered images.", ["map", "outcome"], registry=registry
        )
        self.failures = Counter(
            "anchorslam_failures", "Calls that ended in an error.", ["status"], registry=registry
        )
        self._stages = Histogram(
            "anchorslam_stage_seconds", "Time by stage.", ["stage"], buckets=_BUCKETS_S, registry=registry
        )

    def answered(self, map_name: str, answer: Localization) -> None:
        self.requests.labels(map_name, "localized" if answer.fix else "not_localized").inc()
        for stage in ("queue", "extract", "match", "register", "cpu"):
            self._stages.labels(stage).observe(getattr(answer.timings, f"{stage}_ms") / 1000)


def log_failure(event: str, error: BaseException, **fields: object) -> None:
    """Log a failure that has no caller to be raised to. An unforeseen one gets its traceback."""
    trace = None if isinstance(error, AnchorSlamError | OSError) else error
    _log.error(event, exc_info=trace, extra={"fields": fields | {"error": str(error) or repr(error)}})


class JsonFormatter(logging.Formatter):
    """Formats a record and its `extra={"fields": {...}}` as JSON. Never log images, poses or tokens."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "event": record.getMessage()}
        if record.exc_info:
            entry["trace"] = self.formatException(record.exc_info)
        return json.dumps(entry | getattr(record, "fields", {}))
