"""anchorslam on a folder of sequences, beside ORB-SLAM3 and COLMAP if their commands are given.

Each sequence has camera.yaml and groundtruth.txt. Two that are named X-a and X-b share a world
frame, and each is tracked in the map of the other.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    GLOBAL_COLUMNS,
    Column,
    Figures,
    anchorslam,
    build_map,
    hardware,
    medians,
    ratios,
    run_peer,
    score,
    table,
    track,
)
from slam_io.logs.poses import read_trajectory
from slam_lab.evaluation import Alignment
from slam_lab.servers import serving

_COMPARED = ("live_rmse_m", "live_max_m", "track_ms_median", "track_ms_p99", "cpu_ms_per_frame")
_SLAM_COLUMNS: dict[str, Column] = {
    "with a pose (%)": ("live_coverage", 100, 1),
    "live RMSE (cm)": ("live_rmse_m", 100, 2),
    "live, 95% within (cm)": ("live_p95_m", 100, 2),
    "worst live (cm)": ("live_max_m", 100, 2),
    "final RMSE (cm)": ("final_rmse_m", 100, 2),
    "live median (°)": ("live_median_deg", 1, 2),
    "tracking, median (ms)": ("track_ms_median", 1, 1),
    "tracking, p99 (ms)": ("track_ms_p99", 1, 1),
    "CPU a frame (ms)": ("cpu_ms_per_frame", 1, 1),
}
_COST_COLUMNS: dict[str, Column] = {
    "map build (s)": ("map_s", 1, 1),
    "CPU an image, alone (ms)": ("image_cpu_ms", 1, 0),
    "server CPU a keyframe (ms)": ("server_cpu_ms", 1, 0),
    "server answer, median (ms)": ("server_total_ms", 1, 0),
}
_POSITIONS = ("live_rmse_m", "live_p95_m", "live_max_m", "final_rmse_m")
_TURNING_EXTENT_M = 0.3  # A path within a box of this side is too short to align by its positions.


def alignment_for(sequence: Path) -> Alignment:
    """A camera that hardly moves is judged by its orientation."""
    positions = read_trajectory(sequence / "groundtruth.txt").positions
    return "orientation" if np.ptp(positions, axis=0).max() < _TURNING_EXTENT_M else "similarity"


def orb_slam(command: str, sequence: Path, work: Path) -> Figures:
    out = work / "orb.txt"
    alignment = alignment_for(sequence)
    costs = run_peer(command, sequence, out)
    return (
        costs
        | score(out, sequence, alignment, "live")
        | score(Path(f"{out}.final"), sequence, alignment, "final")
    )


def without_server(sequences: list[Path], work: Path, runs: int, peer: str | None) -> None:
    rows = {}
    for sequence in sequences:
        alignment = alignment_for(sequence)
        ours = []
        theirs = []
        for _ in range(runs):  # In turn, so that both meet the same machine.
            ours.append(track(sequence, work / "run", alignment))
            theirs += [orb_slam(peer, sequence, work)] if peer else []
        unjudged = dict.fromkeys(_POSITIONS if alignment == "orientation" else ())
        rows[sequence.name] = medians(ours) | unjudged
        if peer:
            rows[f"{sequence.name}, ORB-SLAM3"] = medians(theirs) | unjudged
            rows[f"{sequence.name}, ratio"] = ratios(medians(ours), medians(theirs) | unjudged, _COMPARED)
    table("Without a server", rows, _SLAM_COLUMNS)


def offline(query: Path, mapped: Path, work: Path) -> Figures:
    """Builds the map, and localizes each image alone."""
    built = build_map(mapped, work / "map")
    alone = anchorslam("localize", query, "--map", work / "map", "--out", work / "alone.txt")
    frames = len(read_trajectory(query / "groundtruth.txt"))
    costs = {"map_s": built["wall_s"], "image_cpu_ms": 1000 * alone["cpu_s"] / frames}
    return costs | score(work / "alone.txt", query, "none", "live")


def colmap(command: str, query: Path, mapped: Path, work: Path, every: int) -> Figures:
    out = work / "colmap.txt"
    costs = run_peer(command, mapped, query, out, every)
    costs |= dict.fromkeys(("image_cpu_ms", "server_cpu_ms"), costs["cpu_ms_per_query"])
    return costs | score(out, query, "none", "live", slice(None, None, every))


def with_server(pairs: list[tuple[Path, Path]], work: Path, runs: int, peer: str | None, every: int) -> None:
    accuracy = dict[str, Figures]()
    costs = dict[str, Figures]()
    for query, mapped in pairs:
        name = f"{query.name} in {mapped.name}"
        alone = []
        tracked = []
        theirs = None
        for number in range(runs):
            alone.append(offline(query, mapped, work))
            with serving(work / "map") as server:
                tracked.append(track(query, work / "run", "none", "--server", server.address))
            if peer and number == (runs - 1) // 2:  # It takes minutes, so it runs once, amid ours.
                theirs = colmap(peer, query, mapped, work, every)
        accuracy |= {name: medians(tracked), f"{name}, `localize`": medians(alone)}
        costs[name] = medians(tracked) | medians(alone)
        if theirs:
            accuracy[f"{name}, COLMAP"] = costs[f"{name}, COLMAP"] = theirs
            costs[f"{name}, ratio"] = ratios(costs[name], theirs, ("map_s", "image_cpu_ms", "server_cpu_ms"))
    table("In a map, with no alignment", accuracy, GLOBAL_COLUMNS)
    table("What it costs", costs, _COST_COLUMNS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument("--orbslam3", metavar="COMMAND", help="is run as COMMAND SEQUENCE OUT")
    parser.add_argument(
        "--colmap", metavar="COMMAND", help="is run as COMMAND MAP_SEQUENCE QUERY_SEQUENCE OUT EVERY"
    )
    parser.add_argument(
        "--runs", type=int, default=3, help="runs of each tracker, of which the median counts"
    )
    parser.add_argument(
        "--colmap-every", type=int, default=1, metavar="N", help="give COLMAP only each N-th frame"
    )
    parser.add_argument("--only", choices=["slam", "maps"], help="one half of the benchmark")
    parser.add_argument("--sequences", nargs="+", metavar="NAME", help="only these; by default all")
    arguments = parser.parse_args()
    sequences = sorted(path.parent for path in arguments.data.resolve().glob("*/groundtruth.txt"))
    sequences = [path for path in sequences if path.name in (arguments.sequences or [path.name])]
    halves = [
        (b, a)
        for a in sequences
        if a.name.endswith("-a") and (b := a.with_name(a.name[:-1] + "b")) in sequences
    ]
    hardware()
    with tempfile.TemporaryDirectory() as work:
        if arguments.only != "maps":
            without_server(sequences, Path(work), arguments.runs, arguments.orbslam3)
        if arguments.only != "slam":
            with_server(
                [pair for b, a in halves for pair in ((b, a), (a, b))],
                Path(work),
                arguments.runs,
                arguments.colmap,
                arguments.colmap_every,
            )


if __name__ == "__main__":
    main()
