"""The report of `anchorslam experiment`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from slam_client.link.updates import STAGES
from slam_core.reports.page import Page
from slam_core.reports.plots import bars

_TABLE = {
    "first global pose (s)": ("first_global_pose_s", 1),
    "round trip (ms)": ("round_trip_ms", 1),
    "± (ms)": ("round_trip_ms_sd", 1),
    "request (kB)": ("bytes_per_request", 1e-3),
    "tracking (ms)": ("track_ms_median", 1),
    "median error (cm)": ("median_m", 100),
    "within 5 cm, 5° (%)": ("within_5cm_5deg", 100),
}


def write_experiment_report(path: Path, rows: list[dict[str, Any]], subtitle: str) -> None:
    groups = _by_condition(rows)

    def means(column: str, factor: float = 1) -> list[float]:
        known = ([row[column] for row in group if row[column] is not None] for group in groups.values())
        return [factor * float(np.mean(values)) if values else np.nan for values in known]

    labels = list(groups)
    page = Page("Network experiment", subtitle)
    columns = {title: means(*source) for title, source in _TABLE.items()}
    table = [
        {"link": label}
        | {title: None if np.isnan(values[n]) else values[n] for title, values in columns.items()}
        for n, label in enumerate(labels)
    ]
    page.table(f"Means over {len(rows)} runs", table)
    page.text(
        "Ventura et al. (2014) measured 802 ± 90 ms a request on 3G and 226 ± 28 ms on WiFi, JPEG "
        "compression on a 2011 phone included. The round trips here also include the server's work."
    )
    page.plot("First global pose", bars(labels, {"": means("first_global_pose_s")}, "s"))
    page.plot("Round trip by stage", bars(labels, {stage: means(f"{stage}_ms") for stage in STAGES}, "ms"))
    page.plot(
        "Bytes in all",
        bars(labels, {"sent": means("bytes_sent", 1e-3), "received": means("bytes_received", 1e-3)}, "kB"),
    )
    if any(row["median_m"] is not None for row in rows):
        page.plot("Median live error", bars(labels, {"": means("median_m", 100)}, "cm"))
    page.write(path)


def _by_condition(rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    groups = defaultdict(list)
    for row in rows:
        quality, width = row["jpeg_quality"], row["jpeg_width"]
        images = (f", quality {quality}" if quality else "") + (f", {width} px" if width else "")
        groups[row["network"] + images].append(row)
    return groups
