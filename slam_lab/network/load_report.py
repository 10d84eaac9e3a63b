"""The report of `anchorslam load`."""

from pathlib import Path

import numpy as np

from slam_client.link.updates import STAGES
from slam_core.reports.page import Page
from slam_core.reports.plots import BLUE, GREEN, RED, bars, panels
from slam_lab.network.load import Load


def write_load_report(path: Path, load: Load, subtitle: str) -> None:
    summary, page = load.summary(), Page("Load test", subtitle)
    page.figures(
        {
            "clients": summary["clients"],
            "clients localized": summary["clients_localized"],
            "keyframes a second": summary["keyframes_per_s"],
            "keyframes localized": f"{summary['localized_share']:.1%}",
            "server CPU a keyframe (ms)": summary["server_cpu_ms_mean"],
            **{f"latency, p{rank} (ms)": summary[f"latency_ms_p{rank}"] for rank in (50, 95, 99)},
            "refused": summary["refused"],
            "errors": summary["errors"],
        }
    )
    page.table("Errors", [{"message": message, "count": count} for message, count in load.errors.items()])
    if served := [sample for sample in load.samples if not sample.round_trip.refused]:
        figure, (latency, throughput) = panels(2, 2.0)
        times_s = [sample.done_s for sample in served]
        latency.scatter(
            times_s,
            [sample.latency_ms for sample in served],
            6,
            [GREEN if s.round_trip.inliers else RED for s in served],
        )
        latency.set(ylabel="latency (ms)\ngreen: localized", ylim=(0, None))
        edges = np.linspace(0, load.elapsed_s, min(max(int(load.elapsed_s), 1), 120) + 1)
        throughput.stairs(np.histogram(times_s, edges)[0] / edges[1], edges, color=BLUE, fill=True)
        throughput.set(ylabel="keyframes a second", xlabel="time (s)")
        page.plot("Over time", figure)
        means_ms = np.mean([sample.round_trip.stages_ms for sample in served], axis=0)
        page.plot(
            "Where a request's time goes",
            bars(["mean"], {name: [mean] for name, mean in zip(STAGES[1:], means_ms[1:], strict=True)}, "ms"),
        )
    page.write(path)
