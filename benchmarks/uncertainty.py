"""Sigmas against errors, loops on real video, and tracking with an unknown focal length. All in real time."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from subprocess import Popen

from benchmarks.harness import (
    Column,
    Figures,
    anchorslam,
    map_of,
    medians,
    ratios,
    run_parts,
    score,
    table,
    track,
)
from benchmarks.robustness import map_without_the_table, with_blackout
from slam_client.playback.job import TrackJob
from slam_client.sessions.session import Estimate, Session
from slam_core.wire.channels import Server
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.recording import Frame
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation.consistency import loop_figures, sigma_figures
from slam_lab.scenes.altering import altered
from slam_lab.servers import serving

_SIGMA_COLUMNS: dict[str, Column] = {
    "global (%)": ("live_coverage", 100, 1),
    "median error (cm)": ("live_median_m", 100, 2),
    "median sigma (cm)": ("sigma_median_m", 100, 2),
    "sigma over error": ("sigma_over_error", 1, 1),
    "within three sigmas (%)": ("within_three_sigmas", 100, 1),
    "scale": ("free_scale", 1, 3),
}
_PAIRS = {  # For each query sequence, the sequence whose map it is tracked in.
    "kitchen-b": "kitchen-a",
    "kitchen-a": "kitchen-b",
    "tum-rpy": "tum-xyz",
    "euroc-mh01": "euroc-mh05",
}


class _Killer:
    """Kills a server once it has given five fixes."""

    def __init__(self, process: Popen[str]) -> None:
        self._process = process

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        if sum(round_trip.inliers > 0 for round_trip in session.round_trips) >= 5:
            self._process.kill()


def _in_map(sequence: Path, folder: Path, out: Path, runs: int, kill: bool = False) -> Figures:
    results = []
    for _ in range(runs):
        with serving(folder) as server:
            watchers = [_Killer(server.process)] if kill else []
            TrackJob(open_recording(sequence), Server(server.address), watchers=watchers).run(out)
        figures = score(out / "live.txt", sequence, "none", "live")
        if figures["live_coverage"]:
            figures |= sigma_figures(out, read_trajectory(sequence / "groundtruth.txt"))
        results.append(figures | score(out / "live.txt", sequence, "similarity", "free"))
    return medians(results)


def pairs(data: Path, work: Path, arguments: Namespace) -> None:
    """Every pair with reference poses, or the one whose query is named."""
    rows = {
        f"{query} in {mapped}": _in_map(
            data / query, map_of(data / mapped, work), work / "run", arguments.runs
        )
        for query, mapped in _PAIRS.items()
        if arguments.query in (None, query)
    }
    table("Sigmas against errors, with no allowance for the reference's own error", rows, _SIGMA_COLUMNS)


def trouble(data: Path, work: Path, arguments: Namespace) -> None:
    kitchen = map_of(data / "kitchen-a", work)
    query = data / "kitchen-b"
    in_map = partial(_in_map, out=work / "run", runs=arguments.runs)
    rows = {
        "30 frames black": in_map(with_blackout(data, work), kitchen),
        "a map without the table": in_map(query, map_without_the_table(data, work)),
        "the server dies after five fixes": in_map(query, kitchen, kill=True),
    }
    table("The same for kitchen-b in kitchen-a, through trouble", rows, _SIGMA_COLUMNS)


def loops(data: Path, work: Path, arguments: Namespace) -> None:
    """office-loop walks a few steps past its start. phone-stairs ends two floors down, and must not close."""
    rows = {}
    for name in ("office-loop", "phone-stairs"):
        results = []
        for _ in range(arguments.runs):
            anchorslam("track", data / name, "--out", work / "run")
            results.append(loop_figures(read_trajectory(work / "run/final.txt"), open_recording(data / name)))
        rows[name] = medians(results)
    columns: dict[str, Column] = {
        "with a pose (%)": ("coverage", 100, 1),
        "early frame most like the last": ("twin", 1, 0),
        "the last to that frame (%)": ("twin_gap", 100, 2),
        "the last to the first (%)": ("end_gap", 100, 2),
    }
    table("With no calibration and no server. Distances are shares of the path's length", rows, columns)


def focal(data: Path, work: Path, arguments: Namespace) -> None:
    query = data / "kitchen-b"
    if not (bare := work / "uncalibrated").exists():
        (altered(query, bare) / "camera.yaml").unlink()

    def once(source: Path) -> Figures:
        figures = track(query, work / "run", "similarity", source=source)
        return figures | {"focal_px": figures["settings"]["camera"]["fx"]}

    known, guessed = (medians([once(source) for _ in range(arguments.runs)]) for source in (query, bare))
    columns: dict[str, Column] = {
        "live RMSE (cm)": ("live_rmse_m", 100, 2),
        "final RMSE (cm)": ("final_rmse_m", 100, 2),
        "focal length (px)": ("focal_px", 1, 1),
    }
    rows = {"calibrated": known, "with no calibration": guessed}
    rows["ratio"] = ratios(guessed, known, [name for name, _, _ in columns.values()])
    table("kitchen-b with no server", rows, columns)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {},
        {"pairs": pairs, "trouble": trouble, "loops": loops, "focal": focal},
        {"--query": "of the pairs, only the one that tracks this sequence"},
    )
