"""The report of `anchorslam load`."""

from pathlib import Path
from typing import Any

import numpy as np

from slam_client.link.updates import STAGES
from slam_core.reports.page import Page
from slam_core.reports.plots import BLUE, GREEN, RED, bars, panels
from slam_lab.network.capacity import Capacity
from slam_lab.network.load import Load

_CURVE = ("clients", "keyframes_per_s", "latency_ms_p95", "answer_interval_s", "localized_share", "fault")


def write_load_report(path: Path, load: Load, subtitle: str) -> None:
    summary = load.summary()
    page = Page("Load test", subtitle)
    page.figures(
        {
            "clients": summary["clients"],
            "clients localized": summary["clients_localized"],
            "keyframes a second": summary["keyframes_per_s"],
            "keyframes localized": f"{summary['localized_share']:.1%}",
            "server CPU a keyframe (ms)": summary["server_cpu_ms_mean"],
            **{f"latency, p{rank} (ms)": summary[f"latency_ms_p{rank}"] for rank in (50, 95, 99)},
            "between a session's answers (s)": summary["answer_interval_s"],
            **_fix_errors(summary),
            "refused": summary["refused"],
            "errors": summary["errors"],
        }
    )
    page.table("Errors", [{"message": message, "count": count} for message, count in load.errors.items()])
    if served := load.served:
        figure, (latency, throughput) = panels(2, 2.0)
        times_s = [sample.done_s for sample in served]
        colours = [GREEN if sample.round_trip.inliers else RED for sample in served]
        latency.scatter(times_s, [sample.latency_ms for sample in served], 6, colours)
        latency.set(ylabel="latency (ms)\ngreen: localized", ylim=(0, None))
        edges = np.linspace(0, load.elapsed_s, min(max(int(load.elapsed_s), 1), 120) + 1)
        throughput.stairs(np.histogram(times_s, edges)[0] / edges[1], edges, color=BLUE, fill=True)
        throughput.set(ylabel="keyframes a second", xlabel="time (s)")
        page.plot("Over time", figure)
        means_ms = np.mean([sample.round_trip.stages_ms for sample in served], axis=0)
        stages = {name: [mean] for name, mean in zip(STAGES[1:], means_ms[1:], strict=True)}
        page.plot("Where a request's time goes", bars(["mean"], stages, "ms"))
    page.write(path)


def write_capacity_report(path: Path, capacity: Capacity, subtitle: str) -> None:
    summary = capacity.summary()
    page = Page("Capacity", subtitle)
    page.figures({"sessions": summary["capacity"], "limited by": summary["limited_by"]})
    if curve := summary["curve"]:
        figure, axes = panels(3, 1.8)
        for panel, name, label, limit in (
            (axes[0], "latency_ms_p95", "latency, p95 (ms)", capacity.p95_ms),
            (axes[1], "answer_interval_s", "between answers (s)", capacity.max_interval_s),
            (axes[2], "keyframes_per_s", "keyframes a second", None),
        ):
            panel.plot([run["clients"] for run in curve], [run[name] for run in curve], "o-", color=BLUE)
            if limit:
                panel.axhline(limit, color=RED, linestyle=":")
            panel.set(ylabel=label, ylim=(0, None))
        axes[2].set(xlabel="sessions")
        page.plot("The curve", figure)
    page.table("Runs", [{name: run[name] for name in _CURVE} | _fix_errors(run) for run in curve])
    page.write(path)


def _fix_errors(summary: dict[str, Any]) -> dict[str, float]:
    names = {f"fix error, {name} (m)": f"fix_error_m_{name}" for name in ("median", "p95", "max")}
    return {label: summary[name] for label, name in names.items() if summary[name] is not None}
