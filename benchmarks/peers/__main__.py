"""anchorslam on a folder of sequences, beside the peers that are installed.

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
    excerpt,
    hardware,
    map_of,
    medians,
    ratios,
    run_peer,
    score,
    table,
    track,
)
from benchmarks.peers.images import each_alone
from benchmarks.peers.installed import peer_command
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
    "CPU a frame, mapping included (ms)": ("cpu_ms_per_frame", 1, 1),
}
_MAP_COLUMNS: dict[str, Column] = GLOBAL_COLUMNS | {"CPU an image (ms)": ("image_cpu_ms", 1, 0)}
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


def in_maps(pairs: list[tuple[Path, Path]], work: Path, runs: int, every: int) -> None:
    """Single images for every system. No peer tracks in a map, so our session has a row of its own."""
    rows = dict[str, Figures]()
    for query, mapped in pairs:
        name = f"{query.name} in {mapped.name}"
        some = excerpt(query, slice(None, None, every), work / f"{query.name}-some")
        for label, placed in each_alone(some, mapped, map_of(mapped, work), work).items():
            rows[f"{name}, {label}"] = placed.costs | score(placed.poses, some, "none", "live")
        with serving(map_of(mapped, work)) as server:
            sessions = [track(query, work / "run", "none", "--server", server.address) for _ in range(runs)]
        rows[f"{name}, a live session of all frames"] = medians(sessions)
    table("In a map, with no alignment", rows, _MAP_COLUMNS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument(
        "--runs", type=int, default=3, help="runs of each tracker, of which the median counts"
    )
    parser.add_argument(
        "--every", type=int, default=5, metavar="N", help="localize each N-th frame as an image"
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
            without_server(sequences, Path(work), arguments.runs, peer_command("orbslam3"))
        if arguments.only != "slam":
            pairs = [pair for b, a in halves for pair in ((b, a), (a, b))]
            in_maps(pairs, Path(work), arguments.runs, arguments.every)


if __name__ == "__main__":
    main()
