"""What the benchmarks share: running the product as a user would, scoring it, and printing tables."""

import argparse
import json
import platform
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from slam_core.errors import InputError
from slam_core.runtime.threads import core_count, single_threaded_libraries
from slam_core.storage.files import make_folder
from slam_io.logs.poses import read_trajectory
from slam_lab.evaluation import Alignment, evaluate

RELEASE = "e9e0c73"
"""The released commit that today's code is compared with."""

Figures = dict[str, Any]
Column = tuple[str, float, int]
"""A figure's name, the factor to show it by, and the decimals."""

GLOBAL_COLUMNS: dict[str, Column] = {
    "with a pose (%)": ("live_coverage", 100, 1),
    "within 5 cm, 5° (%)": ("live_within_5cm_5deg", 100, 1),
    "live median (cm)": ("live_median_m", 100, 2),
    "live median (°)": ("live_median_deg", 1, 2),
    "final median (cm)": ("final_median_m", 100, 2),
    "worst live (cm)": ("live_max_m", 100, 1),
    "live jitter (mm)": ("live_jitter_m", 1000, 1),
    "first global pose (s)": ("first_global_pose_s", 1, 2),
}


def run(*command: object) -> tuple[str, Figures]:
    """A command's output, and its wall and processor time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    started_s = time.perf_counter()
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr[-2000:]}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return done.stdout, {"wall_s": time.perf_counter() - started_s, "cpu_s": sum(after[:2]) - sum(before[:2])}


def anchorslam(*arguments: object) -> Figures:
    """Run one of today's commands, and return its wall and processor time."""
    return run(sys.executable, "-m", "anchorslam", *arguments)[1]


def run_peer(command: str, *arguments: object) -> Figures:
    """Run another system's wrapper command. Its last line of output is a JSON object of its costs."""
    return dict(json.loads(run(*shlex.split(command), *arguments)[0].splitlines()[-1]))


def released_tree(work: Path) -> Path:
    """The source of the released commit, from git."""
    if not (tree := make_folder(work / f"released-{RELEASE}")).joinpath("anchorslam").exists():
        run("git", "-C", Path(__file__).parents[1], "archive", RELEASE, "--output", work / "released.tar")
        shutil.unpack_archive(work / "released.tar", tree, filter="data")
    return tree


def released(work: Path, *arguments: object) -> Figures:
    """Run a command of the released commit."""
    return run(
        "env", f"PYTHONPATH={released_tree(work)}", sys.executable, "-P", "-m", "anchorslam", *arguments
    )[1]


def build_map(sequence: Path, out: Path) -> Figures:
    """Build a map with no surface, at any reference poses of the sequence, and return the time taken."""
    poses = ("--poses", truth) if (truth := sequence / "groundtruth.txt").exists() else ()
    return anchorslam("map", "build", sequence, *poses, "--no-surface", "--out", out)


def score(
    estimate: Path, sequence: Path, alignment: Alignment, prefix: str, rows: slice = slice(None)
) -> Figures:
    """A trajectory's figures against `rows` of the ground truth, each named `prefix`_NAME."""
    try:
        found = evaluate(
            read_trajectory(estimate), read_trajectory(sequence / "groundtruth.txt")[rows], alignment
        )
        figures = found.figures() | {"p95_m": float(np.percentile(found.errors_m, 95))}
    except InputError:
        figures = {"coverage": 0.0}
    return {f"{prefix}_{name}": value for name, value in figures.items()}


def track(
    sequence: Path,
    out: Path,
    alignment: Alignment,
    *flags: object,
    source: Path | None = None,
    command: Callable[..., Figures] = anchorslam,
) -> Figures:
    """Run `track`, and return its summary with the scores of its live and final trajectories."""
    timed = command("track", source or sequence, "--out", out, *flags)
    summary: Figures = json.loads((out / "summary.json").read_text())
    summary |= timed | {f"server_{name}_ms": value for name, value in summary["server_ms_median"].items()}
    return (
        summary
        | score(out / "live.txt", sequence, alignment, "live")
        | score(out / "final.txt", sequence, alignment, "final")
    )


def medians(results: Sequence[Figures]) -> Figures:
    """The median of each figure that is a number in every run."""
    names = [
        name for name in results[0] if all(isinstance(result.get(name), int | float) for result in results)
    ]
    return {name: median(result[name] for result in results) for name in names}


def ratios(ours: Figures, theirs: Figures, names: Sequence[str]) -> Figures:
    return {name: ours[name] / theirs[name] for name in names if ours.get(name) and theirs.get(name)}


def table(title: str, rows: Mapping[str, Figures], columns: Mapping[str, Column]) -> None:
    """Print a Markdown table. A row whose label ends in "ratio" is not scaled by the columns' factors."""
    print(f"\n### {title}\n\n| | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for label, row in rows.items():
        cells = (
            ""
            if row.get(name) is None
            else f"{row[name]:.2f}"
            if label.endswith("ratio")
            else f"{row[name] * factor:.{decimals}f}"
            for name, factor, decimals in columns.values()
        )
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def hardware() -> None:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    print(
        f"{core_count()} cores of {next(iter(names), platform.machine())}, Python {platform.python_version()}"
    )


def run_parts(
    description: str | None,
    parts: Mapping[str, Callable[[Path, Path], None]],
    repeated: Mapping[str, Callable[[Path, Path, argparse.Namespace], None]] | None = None,
    options: Mapping[str, str] | None = None,
) -> None:
    """Run the parts that the command line names. Each is given the data folder and a scratch folder.

    The `repeated` ones also get the arguments: `runs`, and the `options`, which map a flag to its help.
    """
    names = [*(repeated := repeated or {}), *parts]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of sequences")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--work", type=Path, help="keep maps and recordings here between runs")
    if repeated:
        parser.add_argument(
            "--runs", type=int, default=3, help="runs in real time, of which the median counts"
        )
    for flag, purpose in (options or {}).items():
        parser.add_argument(flag, help=purpose)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}")
    single_threaded_libraries()
    hardware()
    with tempfile.TemporaryDirectory() as scratch:
        folders = arguments.data.resolve(), make_folder(arguments.work or Path(scratch)).resolve()
        for name in arguments.parts or names:
            if name in repeated:
                repeated[name](*folders, arguments)
            else:
                parts[name](*folders)


def map_of(sequence: Path, work: Path) -> Path:
    """The sequence's map, which is built once and kept in `work`."""
    if not (folder := work / f"{sequence.name}-map").exists():
        build_map(sequence, folder)
    return folder


def released_map(sequence: Path, work: Path) -> Path:
    """The sequence's map as the released commit builds it, kept in `work`."""
    if not (folder := work / f"{sequence.name}-map-{RELEASE}").exists():
        released(work, "map", "build", sequence, "--poses", sequence / "groundtruth.txt", "--out", folder)
    return folder


def excerpt(sequence: Path, rows: slice, folder: Path) -> Path:
    """Some frames of a sequence in TUM's layout, as a sequence of its own."""
    if not folder.exists():
        (make_folder(folder) / "rgb").symlink_to(sequence / "rgb")
        for name in ("rgb.txt", "groundtruth.txt"):
            if (sequence / name).exists():
                lines = [line for line in (sequence / name).read_text().splitlines(True) if line[0] != "#"]
                (folder / name).write_text("".join(lines[rows]))
        if (sequence / "camera.yaml").exists():
            shutil.copy(sequence / "camera.yaml", folder)
    return folder
