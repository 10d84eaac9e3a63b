"""What a server's keyframe costs, how soon a first pose comes, and how many sessions two cores hold."""

import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import (
    Column,
    Figures,
    anchorslam,
    map_of,
    medians,
    ratios,
    released,
    released_map,
    released_tree,
    run_parts,
    table,
    track,
)
from benchmarks.visits import places, stretches
from loc_server.search.extraction import Strategy
from loc_server.search.locator import Locator, Query
from loc_server.settings import SearchSettings
from slam_core.wire.jpeg import compress
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, by_lamplight
from slam_lab.servers import ServerProcess, serving

_RUNS = 3
KEYFRAME: dict[str, Column] = {
    "server CPU a keyframe, median (ms)": ("server_cpu_ms", 1, 1),
    "server CPU a minute (s)": ("cpu_s_per_minute", 1, 2),
    "sent a minute (MB)": ("bytes_per_minute", 1e-6, 2),
    "live median (cm)": ("live_median_m", 100, 2),
    "worst live (cm)": ("live_max_m", 100, 1),
}
LOAD: dict[str, Column] = {
    "localized sessions": ("clients_localized", 1, 0),
    "keyframes/s": ("keyframes_per_s", 1, 1),
    "CPU, mean (ms)": ("server_cpu_ms_mean", 1, 0),
    "p50 (ms)": ("latency_ms_p50", 1, 0),
    "p95 (ms)": ("latency_ms_p95", 1, 0),
    "refused": ("refused", 1, 0),
    "errors": ("errors", 1, 0),
    "median error (cm)": ("fix_error_m_median", 100, 2),
    "memory (MB)": ("memory", 1e-6, 0),
}


def server_processes(server: ServerProcess) -> list[psutil.Process]:
    """The server's front process, and then its workers."""
    front = psutil.Process(server.process.pid)
    return [front, *front.children()]


def cpu_s(server: ServerProcess) -> list[float]:
    return [sum(process.cpu_times()[:2]) for process in server_processes(server)]


def session(server: ServerProcess, query: Path, work: Path, command: Callable[..., Figures]) -> Figures:
    """One real-time session. The server's processor time includes its first search and its checks."""
    minutes = np.ptp(read_trajectory(query / "groundtruth.txt").times_s) / 60
    before_s = sum(cpu_s(server))
    found = track(query, work / "run", "none", "--server", server.address, command=command)
    spent_s = sum(cpu_s(server)) - before_s
    return found | {"cpu_s_per_minute": spent_s / minutes, "bytes_per_minute": found["bytes_sent"] / minutes}


def keyframe(data: Path, work: Path) -> None:
    ours = map_of(data / "kitchen-a", work)
    old = released_map(data / "kitchen-a", work)
    rows = dict[str, Figures]()
    if not (dim := work / "kitchen-b-lamplight").exists():
        truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
        camera = next(iter(open_recording(data / "kitchen-b"))).camera
        altered(data / "kitchen-b", dim, lambda row, image: by_lamplight(image, camera, truth.pose(row), row))
    with serving(ours) as today, serving(old, tree=released_tree(work)) as release:
        for label, query, runs in (("kitchen-b", data / "kitchen-b", _RUNS), ("by lamplight", dim, 1)):
            pairs = [
                (
                    session(today, query, work, anchorslam),
                    session(release, query, work, partial(released, work)),
                )
                for _ in range(runs)
            ]
            new, before = (medians(column) for column in zip(*pairs, strict=True))
            names = [name for name, _, _ in KEYFRAME.values()]
            rows |= {label: new, f"{label}, release": before, f"{label}, ratio": ratios(new, before, names)}
    table("A session in the map of kitchen-a", rows, KEYFRAME)


def ways(data: Path, work: Path) -> None:
    """The ways of confirming a known pose, on every tenth frame at its reference pose."""
    folder = map_of(data / "kitchen-a", work)
    truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
    frames = list(open_recording(data / "kitchen-b"))[::10]
    rows = {}
    images = [compress(frame.grey(), frame.camera.within(200_000), 70) for frame in frames]
    for label, patches, first in (
        ("patches", True, None),
        ("guided SIFT", False, None),
        ("XFeat on 97,000 pixels", False, Strategy(learned=True, scale=0.7)),
    ):
        locator = Locator(folder, SearchSettings(patches=patches))
        found = []
        for frame, image in zip(frames, images, strict=True):
            pose = truth.pose(int(truth.nearest(np.array([frame.time_s]))[0][0]))
            located = locator.locate(Query(image, expected=pose, first=first, is_keyframe=True))
            miss = located.fix.world_from_camera.translation - pose.translation if located.fix else np.inf
            found.append({"cpu_ms": located.timings.cpu_ms, "error_m": np.linalg.norm(miss)})
        rows[label] = medians(found)
    table(
        "One image at a known pose", rows, {"CPU (ms)": ("cpu_ms", 1, 1), "median (cm)": ("error_m", 100, 2)}
    )


def first_pose_s(query: Path, folder: Path, work: Path, *flags: object) -> Figures:
    """The time to the first global pose, for the first session on a fresh server."""
    with serving(folder) as server:
        anchorslam("track", query, "--server", server.address, "--duration", 3, "--out", work / "run", *flags)
    return {"first_s": json.loads((work / "run/summary.json").read_text())["first_global_pose_s"]}


def first(data: Path, work: Path) -> None:
    maps = places(data, work)
    rows = {}
    queries = {"kitchen": "kitchen-b", "euroc": "euroc-mh05", "tum": "tum-rpy", "phone-desk": "phone-desk-b"}
    for place, folder in maps.items():
        if place.startswith("gardens"):
            query = stretches(data, work)[place != "gardens 0"].walk("day-left")
        else:
            query = data / queries.get(place, place)
        rows[f"{query.name}"] = first_pose_s(query, folder, work)
    for network in ("3g", "edge"):
        runs = [
            first_pose_s(data / "kitchen-b", maps["kitchen"], work, "--network", network)
            for _ in range(_RUNS)
        ]
        rows[f"kitchen-b over {network}"] = medians(runs)
    table("The first session on a fresh server", rows, {"first global pose (s)": ("first_s", 1, 2)})


def loaded(
    server: ServerProcess, data: Path, work: Path, clients: int, seconds: int, *flags: object
) -> Figures:
    """Run `load`, and return its summary with the server's memory and the front's share of the CPU."""
    script = work / "load/keyframes.zip"
    source = script if script.exists() else data / "kitchen-b"
    before_s = np.array(cpu_s(server))
    size = ("--clients", clients, "--duration", seconds)
    anchorslam("load", source, "--server", server.address, *size, "--out", script.parent, *flags)
    spent_s = cpu_s(server) - before_s
    return dict(json.loads((script.parent / "summary.json").read_text())) | {
        "memory": sum(process.memory_full_info().pss for process in server_processes(server)),
        "front_share": spent_s[0] / spent_s.sum(),
    }


def load(data: Path, work: Path) -> None:
    """Today's load generator against both servers. Memory counts shared pages once."""
    with serving(map_of(data / "kitchen-a", work), "--max-sessions", "1000") as server:
        rows = {
            label: loaded(server, data, work, clients, seconds)
            for label, clients, seconds in (
                ("4", 4, 5),
                ("128", 128, 20),
                ("512", 512, 20),
                ("4, afterwards", 4, 5),
            )
        }
    with serving(released_map(data / "kitchen-a", work), tree=released_tree(work)) as server:
        rows["128, release"] = loaded(server, data, work, 128, 20)
    table("Sessions of kitchen-b at once", rows, LOAD)


def scaling(data: Path, work: Path) -> None:
    """A saturated server on one core and on two. The load generator shares the second."""
    rows = {}
    cores = sorted(os.sched_getaffinity(0))
    for count in (1, 2):
        with serving(map_of(data / "kitchen-a", work), "--workers", str(count)) as server:
            for process in server_processes(server):
                for thread in process.threads():
                    os.sched_setaffinity(thread.id, cores[:count])
            rows[f"{count}"] = loaded(server, data, work, 48, 20, "--ignore-pacing", "--ramp", 2)
    columns = {
        "keyframes/s": ("keyframes_per_s", 1.0, 0),
        "the front's share of the CPU (%)": ("front_share", 100, 0),
    }
    table("Cores", rows, columns)


def capacity(data: Path, work: Path) -> None:
    with serving(map_of(data / "kitchen-a", work), "--max-sessions", "1000") as server:
        found = loaded(server, data, work, 128, 30, "--find-capacity")
    rows = {str(run["clients"]): run for run in found["curve"]}
    columns = {name: LOAD[name] for name in ("keyframes/s", "p95 (ms)")}
    title = f"Capacity: {found['capacity']} sessions, limited by {found['limited_by']}"
    table(title, rows, columns | {"between answers (s)": ("answer_interval_s", 1, 1)})


if __name__ == "__main__":
    parts = (keyframe, ways, first, load, scaling, capacity)
    run_parts(__doc__, {part.__name__: part for part in parts})
