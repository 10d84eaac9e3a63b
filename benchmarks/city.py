"""City scale: compression, large cells and many cells."""

import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import GLOBAL_COLUMNS, Column, Figures, map_of, run_parts, table, track
from loc_server.search.locator import Locator
from loc_server.settings import SearchSettings
from map_builder.building.build import MapBuilder
from map_builder.compression.compress import CompressSettings, compress_map
from map_builder.placing.georeferencing import Georeferenced
from map_builder.placing.parts import join_reconstructions
from map_builder.views.features import features_of_views
from slam_core.arrays import Floats, Image
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.sift import SIFT
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, facing
from slam_core.maps.manifest import FileEntry, WorldFrame
from slam_core.maps.reconstruction import Observations, Reconstruction, View
from slam_core.maps.store import MapStore
from slam_core.runtime.workers import THREADS
from slam_core.storage.files import write_json
from slam_core.wire.messages import Prior
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.servers import serving

_LANDMARKS = 200_000  # In the large cell, which distractors fill up to this size.
_PER_VIEW = 400  # Distractors in each made-up view.
_QUERY_COLUMNS: dict[str, Column] = {
    "right (%)": ("right", 100, 0),
    "average precision": ("precision", 1, 3),
    "matching (ms)": ("match_ms", 1, 0),
    "answer (ms)": ("total_ms", 1, 0),
}
Query = tuple[Image, Camera, Rigid]


def queries_of(sequence: Path, every: int) -> list[Query]:
    truth = read_trajectory(sequence / "groundtruth.txt")
    return [
        (frame.grey(), frame.camera, truth.pose(row))
        for row, frame in list(enumerate(open_recording(sequence)))[::every]
    ]


def answer_all(
    locator: Locator, queries: Sequence[Query], gravity: bool, shifts: Floats | None = None
) -> Figures:
    """Localize each query with a position prior that is 1 m off on each axis.

    A fix is right within 5 cm. Average precision ranks the fixes by their inliers.
    """
    up = locator.atlas.frame.level_from_world[2]
    results = []
    for number, (image, camera, pose) in enumerate(queries):
        position = pose.translation + (0 if shifts is None else shifts[number])
        found = locator.localize(
            image, camera, Prior(position + 1.0, 3.0, None, up @ pose.rotation if gravity else None)
        )
        right = (
            found.fix is not None
            and np.linalg.norm(found.fix.world_from_camera.translation - position) < 0.05
        )
        results.append(
            (found.fix.inliers if found.fix else 0, right, found.timings.match_ms, found.timings.total_ms)
        )
    _, right, match_ms, total_ms = np.array(sorted(results, reverse=True)).T
    precision = (np.cumsum(right) / np.arange(1, len(right) + 1) * right).mean()
    return {
        "right": right.mean(),
        "precision": precision,
        "match_ms": np.median(match_ms),
        "total_ms": np.median(total_ms),
    }


def sizes(data: Path, work: Path) -> None:
    ordinary = MapStore(map_of(data / "kitchen-a", work))
    raw_bytes = 512 * len(ordinary.reconstruction().observations) + 12 * ordinary.manifest.points
    rows = {}
    for budget, selection in (
        (1000, "optimal"),
        (400, "optimal"),
        (220, "optimal"),
        (220, "greedy"),
        (170, "optimal"),
    ):
        settings = CompressSettings(budget_bytes=1000 * budget, selection=selection)  # type: ignore[arg-type]
        manifest = compress_map(ordinary.folder, work / "small", settings)
        size = MapStore(work / "small").bytes
        with serving(work / "small") as server:
            figures = track(data / "kitchen-b", work / "run", "none", "--server", server.address)
        rows[f"{size / 1000:.0f} kB, {selection}"] = figures | {
            "points": manifest.points,
            "raw": size / raw_bytes,
            "own": size / ordinary.bytes,
        }
    columns = {
        "points": ("points", 1, 0),
        "of raw (%)": ("raw", 100, 1),
        "of the ordinary map (%)": ("own", 100, 1),
    }
    table(
        "kitchen-b tracked in compressed kitchen-a", rows, columns | dict(list(GLOBAL_COLUMNS.items())[1:3])
    )


def joined(reconstructions: Sequence[Reconstruction]) -> Reconstruction:
    """One reconstruction of several, whose views may have had the same names."""
    whole = join_reconstructions(reconstructions)
    return replace(whole, views=[replace(view, name=str(n)) for n, view in enumerate(whole.views)])


def distractors(data: Path, count: int, frame: WorldFrame) -> Reconstruction:
    """Made-up landmarks and views all over a cell, with real descriptors from the other sequences."""
    frames = [
        f
        for name in ("kitti-00", "euroc-mh05", "tum-rpy", "lund")
        for f in list(open_recording(data / name))[:: 1 if name == "lund" else 5]
    ]
    found = list(
        THREADS.map(
            lambda f: SIFT.extract(
                f.grey(), f.camera, ExtractionSettings(max_pixels=10**6, max_features=3000)
            ),
            frames,
        )
    )
    descriptors, angles = (
        np.concatenate([getattr(features, name) for features in found])[:count]
        for name in ("descriptors", "angles_deg")
    )
    rng = np.random.default_rng(0)
    camera = Camera.centred(640, 480, 500.0)
    views = np.arange(count) // _PER_VIEW
    places = rng.uniform((-70, -70, 0), (70, 70, 0), (views[-1] + 1, 3)) @ frame.level_from_world
    poses = [Rigid(frame.level_from_world.T @ facing(rng.uniform(0, 360), 0, 0), place) for place in places]
    pixels = rng.uniform(0, (640, 480), (count, 2))
    in_cameras = np.column_stack([camera.rays(pixels), np.ones(count)]) * rng.uniform(2, 20, (count, 1))
    points = np.vstack([pose.apply(in_cameras[views == n]) for n, pose in enumerate(poses)])
    seen = Observations(np.arange(count), views, pixels, angles, descriptors)
    return Reconstruction(
        [View(str(n), 0.0, camera, pose) for n, pose in enumerate(poses)],
        points,
        np.zeros((count, 3), np.uint8),
        seen,
        SIFT,
    )


def write(reconstruction: Reconstruction, frame: WorldFrame, folder: Path) -> Path:
    MapBuilder(folder).write(Georeferenced(reconstruction, frame), features_of_views(reconstruction)[0])
    return folder


def large_cell(data: Path, work: Path) -> Path:
    if not (folder := work / "large").exists():
        kitchen = MapStore(map_of(data / "kitchen-a", work))
        reconstruction = kitchen.reconstruction()
        frame = kitchen.manifest.frame
        full = write(
            joined([reconstruction, distractors(data, _LANDMARKS - len(reconstruction.points), frame)]),
            frame,
            work / "large-ordinary",
        )
        compress_map(full, folder, CompressSettings(budget_bytes=15_000_000, selection="greedy"))
    return folder


def parts(data: Path, work: Path) -> None:
    folder = large_cell(data, work)
    queries = queries_of(data / "kitchen-b", 20)
    conditions: dict[str, tuple[bool, dict[str, Any]]] = {
        "defaults, with gravity": (True, {}),
        "1 neighbour": (True, {"neighbours": 1}),
        "4 neighbours": (True, {"neighbours": 4}),
        "no orientation": (True, {"orientation": False}),
        "no position": (True, {"position": False}),
        "with pose voting": (True, {"voting": True}),
        "no two-point solver": (True, {"two_point": False}),
        "no second stage": (True, {"second_stage": False}),
        "defaults, without gravity": (False, {}),
        "with the covisibility filter": (False, {"covisibility": True}),
        "`--index imi`": (True, {"index": "imi"}),
        "`--index grids`": (True, {"index": "grids"}),
    }
    rows = {}
    for name, (gravity, settings) in conditions.items():
        locator = Locator(folder, SearchSettings(**settings))
        whole = answer_all(locator, queries, gravity)
        # Whole images are easy whatever is switched off. A ninth of each shows the differences.
        patches = [
            (image[160:320, 213:427], Camera(214, 160, c.fx, c.fy, c.cx - 213, c.cy - 160), pose)
            for image, c, pose in queries
        ]
        rows[name] = whole | {
            "hard": answer_all(locator, patches, gravity)["precision"],
            "bytes": locator.atlas.loaded_bytes,
        }
    store = MapStore(folder)
    columns = {"the same, on a ninth of the image": ("hard", 1, 3), "memory (MB)": ("bytes", 1e-6, 0)}
    table(
        f"A cell of {store.manifest.points:,} landmarks in {store.bytes / 1e6:.1f} MB",
        rows,
        _QUERY_COLUMNS | columns,
    )


def tiled(source: Path, folder: Path, count: int) -> Floats:
    """Write a map of `count` copies of the source's one cell, 150 m apart, and return their shifts."""
    manifest = MapStore(source).manifest
    cells = []
    files = dict[str, FileEntry]()
    shutil.copytree(source, folder, dirs_exist_ok=True)
    grounds = 150.0 * np.column_stack(np.divmod(np.arange(count), 10))
    (cell,) = manifest.cells
    shifts = grounds @ manifest.frame.level_from_world[:2]
    for number, (ground, shift) in enumerate(zip(grounds, shifts, strict=True)):
        shutil.copytree(source / "cells" / cell.name, folder / "cells" / str(number), dirs_exist_ok=True)
        moved = {
            "low": tuple(ground + cell.low),
            "high": tuple(ground + cell.high),
            "origin": tuple(shift + cell.origin),
        }
        cells.append(cell.model_copy(update={"name": str(number), **moved}))
        files |= {
            name.replace(f"/{cell.name}/", f"/{number}/"): entry for name, entry in manifest.files.items()
        }
    write_json(
        folder / "manifest.json",
        manifest.model_copy(
            update={"cells": cells, "files": files, "points": count * cell.points}
        ).model_dump(),
    )
    return np.asarray(shifts)


def cells(data: Path, work: Path) -> None:
    queries = queries_of(data / "kitchen-b", 10)
    rows = {}
    for count in (10, 100):
        shifts = tiled(large_cell(data, work), work / "tiled", count)
        started_s = time.perf_counter()
        locator = Locator(work / "tiled", SearchSettings(memory_bytes=100_000_000))
        start_ms = 1000 * (time.perf_counter() - started_s)
        figures = answer_all(locator, queries, True, np.random.default_rng(0).choice(shifts, len(queries)))
        rows[f"{count} cells"] = figures | {"start": start_ms, "bytes": locator.atlas.loaded_bytes}
    shutil.rmtree(work / "tiled")
    table(
        "Each query in a random cell, with `--memory 100MB`",
        rows,
        _QUERY_COLUMNS | {"opening (ms)": ("start", 1, 0), "held (MB)": ("bytes", 1e-6, 0)},
    )


if __name__ == "__main__":
    run_parts(__doc__, {"sizes": sizes, "parts": parts, "cells": cells})
