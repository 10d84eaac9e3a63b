"""Maps of walks with no poses: whether they are right, how long they take, and how that grows."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from scipy.ndimage import gaussian_filter1d, median_filter

from benchmarks.harness import Column, Figures, anchorslam, ratios, released, run, run_parts, table
from slam_core.estimation.alignment import align
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.store import MapStore
from slam_io.calibration.colmap_cameras import to_colmap
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, standing

_WALKS = ("phone-stairs", "office-loop", "gardens-day-right", "kitti-00", "kitchen-a")
_TIMED = ("phone-desk-a", "hololens")
_SHAPE: dict[str, Column] = {
    "views": ("views", 1, 0),
    "jumps": ("jumps", 1, 0),
    "pace spread": ("pace_spread", 1, 1),
    "RMSE (cm)": ("rmse_m", 100, 1),
}
_COST: dict[str, Column] = {"time (s)": ("wall_s", 1, 0), "CPU (s)": ("cpu_s", 1, 0)}
# The street corners that the walk through the rendered district passes, in metres.
_CORNERS = 40.0 * np.array(
    [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0), (2, 0), (2, 2), (1, 2), (1, 0), (0, 0), (0, 1)]
)
_STEP_M = 0.1
_FPS = 15.0
_SHORT_FRAMES = 500


def shape(times_s: Sequence[float], positions: Sequence[Sequence[float]], sequence: Path) -> Figures:
    """Signs of a broken map in its path of views, and the RMSE if there is ground truth.

    A jump is a step at over five times the median speed of the 11 around it. The pace spread is the ratio
    of the highest such median to the lowest, and shows scale drift in a walk at a steady pace.
    """
    order = np.argsort(times_s)
    times = np.array(times_s)[order]
    path = np.array(positions)[order]
    paces = np.linalg.norm(np.diff(path, axis=0), axis=1) / np.diff(times)
    usual = median_filter(paces, 11, mode="mirror")
    figures = {
        "views": len(path),
        "jumps": np.sum(paces > 5 * usual),
        "pace_spread": usual.max() / usual.min(),
    }
    if (sequence / "groundtruth.txt").is_file():
        truth = read_trajectory(sequence / "groundtruth.txt")
        true = truth.positions[truth.nearest(times)[0]]
        figures["rmse_m"] = np.sqrt(((align(path, true).apply(path) - true) ** 2).sum(axis=1).mean())
    return figures


def shape_of_map(folder: Path, sequence: Path) -> Figures:
    views = json.loads((folder / "views.json").read_text())
    return shape([view["time_s"] for view in views], [view["position"] for view in views], sequence)


def walks(data: Path, work: Path) -> None:
    rows = {}
    for name in _WALKS:
        cost = anchorslam("map", "build", data / name, "--all-parts", "--no-surface", "--out", work / name)
        for folder in [work / name, *sorted(work.glob(f"{name}.part?"))]:
            quality = MapStore(folder).manifest.quality
            assert quality is not None
            rows[folder.name] = shape_of_map(folder, data / name) | quality.self_check.model_dump()
        rows[name] |= cost
    checks = {
        "held out": ("held_out", 1.0, 0),
        "agree": ("agreeing", 1.0, 0),
        "loop pairs": ("loops_closed", 1.0, 0),
    }
    table("Walks with no poses, part by part", rows, _SHAPE | checks | _COST)


def speed(data: Path, work: Path) -> None:
    for name in _TIMED:
        ours = work / name
        old = work / f"{name}-released"
        rows = {
            "anchorslam": anchorslam("map", "build", data / name, "--no-surface", "--out", ours)
            | shape_of_map(ours, data / name)
        }
        rows["release"] = released(work, "map", "build", data / name, "--out", old) | shape_of_map(
            old, data / name
        )
        rows["ratio"] = ratios(rows["anchorslam"], rows["release"], ["wall_s", "cpu_s"])
        table(name, rows, _SHAPE | _COST)


def colmap(data: Path, work: Path) -> None:
    """COLMAP's own pipeline for video, on the frames that we chose as views."""
    for name in _TIMED:
        ours = anchorslam("map", "build", data / name, "--no-surface", "--out", work / name)
        printed, cost = run(
            sys.executable, "-c", "import benchmarks.walks as w; w.run_colmap()", data / name, work / name
        )
        times_s, positions = json.loads(printed)
        rows = {
            "anchorslam": ours | shape_of_map(work / name, data / name),
            "COLMAP": cost | shape(times_s, positions, data / name),
        }
        table(name, rows | {"ratio": ratios(ours, cost, ["wall_s", "cpu_s"])}, _SHAPE | _COST)


def run_colmap() -> None:
    """Print the times and positions of the largest model, for the sequence and the map in the arguments."""
    import pycolmap

    sequence, folder = map(Path, sys.argv[1:])
    times_s = {view.name: view.time_s for view in MapStore(folder).views()}
    shutil.rmtree(scratch := folder.with_suffix(".colmap"), ignore_errors=True)
    scratch.mkdir()
    pycolmap.logging.logtostderr = True
    pycolmap.logging.minloglevel = 3
    recording = open_recording(sequence)
    reader = pycolmap.ImageReaderOptions()
    if recording.calibrated:
        reader.camera_model, params = to_colmap(next(iter(recording)).camera)
        reader.camera_params = ",".join(map(str, params))
    database = scratch / "database.db"
    single = pycolmap.CameraMode.SINGLE
    pycolmap.extract_features(database, sequence, list(times_s), single, reader)
    pycolmap.match_sequential(database)
    model = max(
        pycolmap.incremental_mapping(database, sequence, scratch).values(), key=lambda m: m.num_reg_images()
    )
    images = [model.images[number] for number in model.reg_image_ids()]
    print(json.dumps([[times_s[i.name] for i in images], [i.projection_center().tolist() for i in images]]))


def street_walk(frames: int) -> Trajectory:
    """Round the blocks of the rendered district, looking ahead and a little from side to side."""
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(_CORNERS, axis=0), axis=1)))
    along = _STEP_M * np.arange(frames + 1)
    ground = gaussian_filter1d(
        [np.interp(along, travelled, axis) for axis in _CORNERS.T], 30, mode="nearest"
    ).T
    headings_deg = np.degrees(np.arctan2(*np.diff(ground, axis=0).T)) + 20 * np.sin(along[:-1] / 3)
    return Trajectory.of(
        (n / _FPS, standing([*ground[n], 1.6 + 0.03 * np.sin(n / 2)], headings_deg[n], 6))
        for n in range(frames)
    )


def peak_memory(*arguments: object) -> Figures:
    """Run a command, and return its time and the most memory that it held."""
    started_s = time.perf_counter()
    peak = 0
    command = [sys.executable, "-m", "anchorslam", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, watched.memory_info().rss)
                cpu_s = sum(watched.cpu_times()[:2])
            time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{command} failed")
    return {"wall_s": time.perf_counter() - started_s, "cpu_s": cpu_s, "peak_bytes": peak}


def long(data: Path, work: Path) -> None:
    film = Film(places.district(2))
    path = street_walk(10 * _SHORT_FRAMES)
    rows = {}
    for frames in (_SHORT_FRAMES, len(path)):
        if not (sequence := work / f"street-{frames}").exists():
            film.record(sequence, path[:frames])
        cost = peak_memory("map", "build", sequence, "--no-surface", "--out", work / f"street-{frames}-map")
        rows[f"{frames:,} frames"] = cost | shape_of_map(work / f"street-{frames}-map", sequence)
    short, whole = rows.values()
    rows["ratio"] = ratios(whole, short, ["wall_s", "cpu_s"])
    table(
        "A rendered district (synthetic)",
        rows,
        _SHAPE | _COST | {"peak memory (MB)": ("peak_bytes", 1e-6, 0)},
    )


if __name__ == "__main__":
    run_parts(__doc__, {"walks": walks, "speed": speed, "colmap": colmap, "long": long})
