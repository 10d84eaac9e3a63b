"""One recording tracked over several networks, against one server."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slam_client.link.updates import STAGES
from slam_client.playback.job import TrackJob
from slam_client.playback.outcome import Outcome
from slam_client.settings import ClientSettings
from slam_core.errors import NetworkError
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_core.storage.files import make_folder, write_csv, write_json
from slam_core.wire.channels import Server
from slam_io.recordings.recording import Recording
from slam_lab.evaluation import evaluate
from slam_lab.network.experiment_report import write_experiment_report
from slam_lab.network.profiles import Profile
from slam_lab.network.relay import shaped
from slam_lab.servers import serving

RESULTS_VERSION = 1
_SUMMARY_COLUMNS = (
    "frames",
    "frames_localized",
    "first_global_pose_s",
    "track_ms_median",
    "requests",
    "bytes_sent",
    "bytes_received",
)
_ERROR_COLUMNS = ("median_m", "median_deg", "within_5cm_5deg")


@dataclass(frozen=True)
class Experiment:
    """One recording, tracked under every combination of network and JPEG settings."""

    recording: Recording
    map_folder: Path
    networks: Sequence[Profile]
    repeats: int = 1
    jpeg_qualities: Sequence[int | None] = (None,)
    jpeg_widths: Sequence[int | None] = (None,)
    reference: Trajectory | None = None

    def run(self, out: Path, progress: Progress) -> list[dict[str, Any]]:
        """Track under each condition, and return one row a run. Files are written after each run."""
        grid = itertools.product(self.networks, self.jpeg_qualities, self.jpeg_widths, range(self.repeats))
        runs = [
            (network, ClientSettings(jpeg_quality=quality, jpeg_width=width, seed=seed))
            for network, quality, width, seed in grid
        ]
        rows: list[dict[str, Any]] = []
        make_folder(out)
        with serving(self.map_folder) as server:
            for network, settings in progress.over(runs, "Tracking", len(runs)):
                with shaped(Server(server.address, token=None), network, settings.seed) as route:
                    job = TrackJob(self.recording, route, settings, network.name)
                    outcome = job.run(out / "runs" / f"{len(rows) + 1:03d}")
                if outcome.interrupted:
                    raise KeyboardInterrupt
                if server.process.poll() is not None:  # The run would pass for one on a bad network.
                    raise NetworkError(f"the server died in run {len(rows) + 1}: check that memory is free")
                rows.append(self._row(network, settings, outcome))
                write_json(out / "results.json", {"version": RESULTS_VERSION, "runs": rows})
                write_csv(out / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
                write_experiment_report(
                    out / "report.html", rows, f"{self.recording.name} in {self.map_folder}"
                )
        return rows

    def _row(self, network: Profile, settings: ClientSettings, outcome: Outcome) -> dict[str, Any]:
        summary = outcome.summary()
        round_trips = outcome.round_trips
        times_ms = np.array([(*round_trip.stages_ms, round_trip.round_trip_ms) for round_trip in round_trips])
        means_ms = times_ms.mean(axis=0).round(1).tolist() if round_trips else [None] * (len(STAGES) + 1)
        errors = {}
        if self.reference and len(outcome.live) >= 3:
            errors = evaluate(outcome.live, self.reference).figures()
        return {
            "network": network.name,
            "jpeg_quality": settings.jpeg_quality,
            "jpeg_width": settings.jpeg_width,
            "repeat": settings.seed + 1,
            **{name: summary[name] for name in _SUMMARY_COLUMNS},
            "bytes_per_request": round(summary["bytes_sent"] / len(round_trips)) if round_trips else None,
            **{f"{name}_ms": mean for name, mean in zip((*STAGES, "round_trip"), means_ms, strict=True)},
            "round_trip_ms_sd": round(float(times_ms[:, -1].std()), 1) if round_trips else None,
            **{name: round(errors[name], 5) if errors else None for name in _ERROR_COLUMNS},
        }
