"""Second visits by `localize`: at night, from another side, in foreign places, and among many cells.

In `localize`, frames help their neighbours, which no peer's do. So the rows to compare with the peers' are
those marked "each alone". `benchmarks.peers.images` says what every system is given.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.city import joined, write
from benchmarks.harness import (
    Column,
    Figures,
    anchorslam,
    excerpt,
    map_of,
    ratios,
    released,
    released_map,
    run_parts,
    table,
)
from benchmarks.peers.images import each_alone
from loc_server.search.locator import Locator
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.store import MapStore
from slam_core.runtime.workers import THREADS
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.recording import Frame
from slam_io.recordings.sources import open_recording

_STRETCHES = (slice(0, 44), slice(45, 85))  # The frames of Gardens Point that make each of two maps.
_PAIRS = (  # A query sequence, and the sequence whose map it is localized in.
    ("euroc-mh01", "euroc-mh05"),
    ("tum-rpy", "tum-xyz"),
    ("kitchen-b", "kitchen-a"),
    ("kitchen-a", "kitchen-b"),
)
_REPEATS = (
    ("tower-13", "tower-12"),
    ("tower-15", "tower-12"),
    ("corridor-b", "corridor-a"),
    ("park-snow", "park-summer"),
)
_OTHER_MAPS = ("kitti-00", "hololens", "lund", "office-loop", "phone-desk-a", "phone-stairs")
_EVERY = 5  # The stride through a query sequence that has reference poses.
_FOREIGN_FRAMES = 3  # Taken from each sequence for each map of another place.
_CELL_FRAMES = 20  # Taken from each query sequence for the map of all places.
_RIGHT_S = 3  # A Gardens Point fix is right if the nearest view's timestamp is this close to the query's,
_WRONG_S = 10  # and wrong if it is further off than this.
_APART_M = 10_000  # Between the places in the map of all places.
_WALK: dict[str, Column] = {name: (name, 1, 0) for name in ("frames", "right", "wrong")} | {
    "CPU an image (ms)": ("image_cpu_ms", 1, 0)
}
_POSED: dict[str, Column] = {
    "frames": ("frames", 1, 0),
    "within 5 cm, 5° (%)": ("near", 100, 0),
    "within 20 cm (%)": ("within_20cm", 100, 0),
    "beyond 50 cm": ("far", 1, 0),
    "median (cm)": ("median_m", 100, 2),
    "CPU an image (ms)": ("image_cpu_ms", 1, 0),
}


@dataclass(frozen=True)
class Stretch:
    """The same frames of each Gardens Point walk."""

    data: Path
    work: Path
    rows: slice

    def walk(self, name: str) -> Path:
        return excerpt(self.data / f"gardens-{name}", self.rows, self.work / f"{name}-{self.rows.start}")

    @property
    def map(self) -> Path:
        return map_of(self.walk("day-right"), self.work)


def stretches(data: Path, work: Path) -> list[Stretch]:
    return [Stretch(data, work, rows) for rows in _STRETCHES]


def poses_in(path: Path) -> Trajectory:
    has_rows = any(line[:1] not in "#" for line in path.read_text().splitlines())
    return read_trajectory(path) if has_rows else Trajectory.of([])


def by_stamps(poses: Trajectory, folder: Path) -> Figures:
    """Count right and wrong poses of a walk that has no reference poses.

    The walks have equal timestamps at the same place, so a pose is judged by that of the nearest view.
    """
    views = MapStore(folder).views()
    centres = np.array([view.world_from_camera.translation for view in views])
    nearest = np.linalg.norm(poses.positions[:, None] - centres, axis=2).argmin(axis=1)
    gaps_s = np.abs(np.array([view.time_s for view in views])[nearest] - poses.times_s)
    return {"right": np.sum(gaps_s <= _RIGHT_S), "wrong": np.sum(gaps_s > _WRONG_S)}


def by_reference(poses: Trajectory, query: Path) -> Figures:
    truth = read_trajectory(query / "groundtruth.txt")
    if not len(poses):
        return {"frames": len(truth), "near": 0, "within_20cm": 0, "far": 0}
    misses = [
        truth.pose(row).inverse() @ poses.pose(n) for n, row in enumerate(truth.nearest(poses.times_s)[0])
    ]
    errors, degrees = np.array([(np.linalg.norm(miss.translation), miss.angle_deg) for miss in misses]).T
    return {
        "frames": len(truth),
        "near": np.sum((errors < 0.05) & (degrees < 5)) / len(truth),
        "within_20cm": np.sum(errors < 0.2) / len(truth),
        "far": np.sum(errors > 0.5),
        "median_m": np.median(errors),
    }


def localized(query: Path, folder: Path, work: Path) -> tuple[Trajectory, Figures]:
    """Run `localize`, and return its poses and its CPU time per image, start-up included."""
    cost = anchorslam("localize", query, "--map", folder, "--out", work / "poses.txt")
    frames = open_recording(query).length or 1
    return poses_in(work / "poses.txt"), {"frames": frames, "image_cpu_ms": 1000 * cost["cpu_s"] / frames}


def in_stretches(name: str, parts: list[Stretch], maps: list[Path]) -> Figures:
    found = [localized(part.walk(name), folder, part.work) for part, folder in zip(parts, maps, strict=True)]
    return summed(
        [cost | by_stamps(poses, part.map) for part, (poses, cost) in zip(parts, found, strict=True)]
    )


def summed(rows: list[Figures]) -> Figures:
    totals = {key: sum(row[key] for row in rows) for key in rows[0]}
    return totals | {"image_cpu_ms": totals["image_cpu_ms"] / len(rows)}


def by_every_system(query: Path, survey: Path, work: Path) -> Iterator[tuple[str, Trajectory, Figures]]:
    """The label, poses and costs of `localize`, of our search of each image alone, and of each peer."""
    yield "`localize`", *localized(query, map_of(survey, work), work)
    for label, placed in each_alone(query, survey, map_of(survey, work), work).items():
        yield label, poses_in(placed.poses), placed.costs


def night(data: Path, work: Path) -> None:
    parts = stretches(data, work)
    maps = [part.map for part in parts]
    found = defaultdict(list)
    for name, part in product(("night-right", "day-left"), parts):
        for label, poses, cost in by_every_system(part.walk(name), part.walk("day-right"), work):
            found[f"{name}, {label}"].append(cost | by_stamps(poses, part.map))
    rows = {label: summed(each) for label, each in found.items()}
    small = [work / f"small-{number}" for number in range(len(maps))]
    for folder, out in zip(maps, small, strict=True):
        anchorslam("map", "compress", folder, "--out", out, "--budget", MapStore(folder).bytes // 10)
    rows[f"night-right, in {MapStore(small[0]).bytes / 1e6:.1f} MB"] = in_stretches(
        "night-right", parts, small
    )
    anchorslam("map", "extend", maps[0], parts[0].walk("night-right"), "--out", work / "both")
    rows["day-left, in a map extended by the night"] = in_stretches("day-left", parts[:1], [work / "both"])
    table("Gardens Point, in maps of day-right", rows, _WALK)


def repeats(data: Path, work: Path) -> None:
    """Places that look alike, and one that has changed. No picture of the tower belongs in its map."""
    rows = {}
    for name, mapped in _REPEATS:
        for label, poses, cost in by_every_system(data / name, data / mapped, work):
            found = {"right": 0, "wrong": len(poses)}
            if not name.startswith("tower"):
                found = by_stamps(poses, map_of(data / mapped, work))
            rows[f"{name} in {mapped}, {label}"] = cost | found
    table("Look-alikes and seasons, with no calibration", rows, _WALK)


def posed(data: Path, work: Path) -> None:
    rows = {}
    for name, mapped in _PAIRS:
        query = excerpt(data / name, slice(None, None, _EVERY), work / f"{name}-some")
        for label, poses, cost in by_every_system(query, data / mapped, work):
            rows[f"{name} in {mapped}, {label}"] = cost | by_reference(poses, query)
    table(f"Every {_EVERY}th frame, with no alignment", rows, _POSED)


def cost(data: Path, work: Path) -> None:
    """A kitchen query beside the released commit's, each in the map that it built itself."""
    query = data / "kitchen-b"
    old = released_map(data / "kitchen-a", work)
    poses, ours = localized(query, map_of(data / "kitchen-a", work), work)
    rows = {"anchorslam": ours | by_reference(poses, query)}
    cpu_s = released(work, "localize", query, "--map", old, "--out", work / "poses.txt")["cpu_s"]
    rows["release"] = by_reference(poses_in(work / "poses.txt"), query)
    rows["release"]["image_cpu_ms"] = 1000 * cpu_s / ours["frames"]
    rows["ratio"] = ratios(ours, rows["release"], ["image_cpu_ms"])
    table("All of kitchen-b in kitchen-a", rows, _POSED)


def places(data: Path, work: Path) -> dict[str, Path]:
    """A map of each place, under the name that its sequences begin with."""
    first, second = (part.map for part in stretches(data, work))
    mapped = {"kitchen": "kitchen-a", "euroc": "euroc-mh05", "tum": "tum-xyz"} | {
        name.removesuffix("-a"): name for name in _OTHER_MAPS
    }
    return {"gardens 0": first, "gardens 45": second} | {
        place: map_of(data / name, work) for place, name in mapped.items()
    }


def sample(sequence: Path, count: int, shift: int = 0) -> list[tuple[Frame, bool]]:
    """Frames evenly spread, each with whether it is calibrated."""
    frames = list(recording := open_recording(sequence))
    rows = (np.arange(count) * len(frames) // count + shift) % len(frames)
    return [(frames[row], recording.calibrated) for row in np.unique(rows)]


def fixes(locator: Locator, frames: list[tuple[Frame, bool]]) -> Iterator[Rigid | None]:
    def pose(job: tuple[Frame, bool]) -> Rigid | None:
        fix = locator.localize(job[0].grey(), job[0].camera, calibrated=job[1]).fix
        return fix.world_from_camera if fix else None

    return THREADS.map(pose, frames)


def foreign(data: Path, work: Path) -> None:
    """Every sequence in every other place's map, with other frames for each map."""
    sequences = sorted(p for p in data.iterdir() if p.is_dir() and p.name != "formats")
    rows = {}
    for number, (place, folder) in enumerate(places(data, work).items()):
        others = [sequence for sequence in sequences if not sequence.name.startswith(place.split()[0])]
        frames = [frame for other in others for frame in sample(other, _FOREIGN_FRAMES, 7 * number)]
        if place.startswith("gardens"):  # The stretches do not overlap, but for a frame or two at their ends.
            own = _STRETCHES[number]
            frames += [
                (frame, calibrated)
                for walk in ("day-left", "night-right")
                for frame, calibrated in sample(data / f"gardens-{walk}", 40, number)
                if not own.start - _RIGHT_S <= frame.time_s < own.stop + _RIGHT_S
            ]
        rows[place] = {"frames": len(frames), "fixes": sum(map(bool, fixes(Locator(folder), frames)))}
    table("Frames of other places", rows, {name: (name, 1, 0) for name in ("frames", "fixes")})


def cells(data: Path, work: Path) -> None:
    """All maps as far-apart cells of one. A fix is kept if it is still found, in the right place."""
    own, first, second = places(data, work), *stretches(data, work)
    stores = {place: MapStore(folder) for place, folder in own.items()}
    moves = {
        place: Similarity(1.0, store.manifest.frame.level_from_world, np.array([_APART_M * number, 0.0, 0]))
        for number, (place, store) in enumerate(stores.items())
    }
    whole = joined([store.reconstruction().moved(moves[place]) for place, store in stores.items()])
    everywhere = Locator(write(whole, WorldFrame(metric=True, up=(0, 0, 1)), work / "everywhere"))
    rows = {}
    for place, query in (
        ("gardens 0", first.walk("night-right")),
        ("gardens 45", second.walk("night-right")),
        ("gardens 0", first.walk("day-left")),
        ("gardens 45", second.walk("day-left")),
        ("kitchen", data / "kitchen-b"),
        ("euroc", data / "euroc-mh01"),
        ("tum", data / "tum-rpy"),
        ("phone-desk", data / "phone-desk-b"),
    ):
        frames = sample(query, _CELL_FRAMES)
        row = dict.fromkeys(("alone", "kept", "elsewhere"), 0)
        for alone, among in zip(fixes(Locator(own[place]), frames), fixes(everywhere, frames), strict=True):
            is_there = (
                among is not None and math.dist(among.translation, moves[place].translation) < _APART_M / 2
            )
            row["alone"] += alone is not None
            row["kept"] += alone is not None and is_there
            row["elsewhere"] += among is not None and not is_there
        rows[query.name] = row
    columns: dict[str, Column] = {
        "fixes in its own map": ("alone", 1, 0),
        "kept": ("kept", 1, 0),
        "in another place": ("elsewhere", 1, 0),
    }
    table(f"{_CELL_FRAMES} frames each with no prior, in one map of {len(own)} places", rows, columns)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "night": night,
            "repeats": repeats,
            "posed": posed,
            "cost": cost,
            "foreign": foreign,
            "cells": cells,
        },
    )
