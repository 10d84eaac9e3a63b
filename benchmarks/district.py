"""Rendered outdoor scenes: a square of several cells, and a district whose house fronts repeat."""

import copy
import time
from itertools import pairwise
from pathlib import Path
from typing import cast

import numpy as np

from benchmarks.harness import Figures, anchorslam, run_parts, table, track
from loc_server.search.extraction import LEARNED_USUAL, SIFT_USUAL
from loc_server.search.locator import Locator
from loc_server.search.retrieval.place_filter import Particles, PlaceFilter, PlaceModel
from loc_server.settings import SearchSettings
from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic
from slam_core.features.index import InvertedFile
from slam_core.features.sift import SIFT
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.contents.places import RetrievalIndex
from slam_core.maps.store import MapStore
from slam_core.runtime.workers import THREADS
from slam_core.wire.messages import Prior
from slam_io.recordings.recording import Frame, to_grey
from slam_io.recordings.sources import open_recording
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, standing, walk
from slam_lab.servers import serving

_CAMERA = Camera.centred(400, 300, 290.0)
_BLOCKS = 3  # Along each side of the district.
_PITCH_M = 40.0  # From street to street.
_UTM_ORIGIN = np.array([500_000.0, 5_200_000, 400])
_ACROSS_THE_SQUARE = [  # x, y, z, heading and pitch.
    (-13, 12, 1.6, 0, 8),
    (-7, 13, 1.6, 20, 8),
    (-1, 12, 1.6, 140, 8),
    (4, 13, 1.6, 260, 8),
    (9, 12, 1.6, 370, 8),
    (14, 11, 1.6, 400, 8),
]


def square_map(film: Film, work: Path) -> Path:
    """The square's map, from a ring of views that look outwards and inwards, geo-registered in UTM."""
    if not (folder := work / "square-map").exists():
        ring = [
            standing(
                [14 * np.sin(np.radians(bearing)), 14 * np.cos(np.radians(bearing)), 1.6], bearing + turn, 8
            )
            for turn in (0, 180)
            for bearing in range(0, 360, 8)
        ]
        path = Trajectory.of((float(number), pose) for number, pose in enumerate(ring))
        path.moved(Similarity(translation=_UTM_ORIGIN)).write(work / "utm.txt")
        placing = ("--poses", work / "utm.txt", "--crs", "EPSG:32633", "--cell-size", 12)
        anchorslam("map", "build", film.record(work / "square-survey", path), *placing, "--out", folder)
    return folder


def square(data: Path, work: Path) -> None:
    film = Film(places.square())
    rng = np.random.default_rng(0)
    store = MapStore(square_map(film, work))
    frame = store.manifest.frame
    visit = walk(_ACROSS_THE_SQUARE, 600)
    query = film.record(work / "square-visit", visit)
    truth = visit.moved(
        Similarity.between(store.views()[0].world_from_camera, standing([0, 14, 1.6], 0, 8), 1.0)
    )
    truth.write(query / "groundtruth.txt")
    logged = truth[::30]
    log = work / "log.csv"
    fixes = cast(Geodetic, frame.origin).from_enu(
        logged.positions + rng.normal(0, 10, logged.positions.shape)
    )
    headings = frame.headings_deg(logged.rotations[:, :, 2]) + rng.normal(0, 20, len(logged))
    header = "time,latitude,longitude,height,true_heading"
    np.savetxt(log, np.column_stack([logged.times_s, fixes, headings]), "%.8f", ",", header=header)
    with serving(store.folder) as server:
        flags = ("--server", server.address, "--gps", log, "--compass", log)
        rows = {f"run {number + 1}": track(query, work / "run", "none", *flags) for number in range(3)}
    columns = {
        "with a pose (%)": ("live_coverage", 100, 1),
        "median (cm)": ("live_median_m", 100, 1),
        "worst (cm)": ("live_max_m", 100, 1),
    }
    table(
        f"A walk through a square of {len(store.manifest.cells)} cells, turning fully round (synthetic)",
        rows,
        columns,
    )
    priors = [Prior(place, 10.0, heading) for place, heading in zip(logged.positions, headings, strict=True)]
    compare_slices(store.folder, list(open_recording(query))[::30], priors)


def compare_slices(folder: Path, frames: list[Frame], priors: list[Prior]) -> None:
    """Matching with and without orientation slices. Only a second pass counts, when cells are loaded."""
    rows = {}
    for name, slices in (("with slices", True), ("whole cells", False)):
        locator = Locator(folder, SearchSettings(slices=slices, guided=False))
        found = [
            locator.localize(frame.grey(), frame.camera, prior)
            for frame, prior in 2 * list(zip(frames, priors, strict=True))
        ][len(frames) :]
        rows[name] = {
            "ms": np.median([each.timings.match_ms for each in found]),
            "inliers": np.median([each.fix.inliers if each.fix else 0 for each in found]),
        }
    table("Unguided matching there", rows, {"matching (ms)": ("ms", 1, 1), "inliers": ("inliers", 1, 0)})


def street_map(work: Path) -> tuple[Film, Path]:
    film = Film(places.district(_BLOCKS, _PITCH_M), _CAMERA)
    folder = work / "district-map"
    if not folder.exists():
        along = np.arange(0, _BLOCKS * _PITCH_M + 1, 3.0)
        poses = []
        for across in np.arange(_BLOCKS + 1) * _PITCH_M:
            for heading, steps in ((0, along), (180, along[::-1])):
                poses += [standing([across, step, 1.6], heading, 8) for step in steps] + [
                    standing([step, across, 1.6], heading + 90, 8) for step in steps
                ]
        survey = film.record(
            work / "district-survey", Trajectory.of((float(n), pose) for n, pose in enumerate(poses))
        )
        anchorslam(
            "map", "build", survey, "--poses", survey / "groundtruth.txt", "--cell-size", 45, "--out", folder
        )
    return film, folder


def drive(rng: np.random.Generator, streets: int) -> list[Rigid]:
    """A random way through the streets, a pose every two metres."""
    corner = rng.integers(_BLOCKS + 1, size=2)
    poses = []
    way = np.zeros(2)
    for _ in range(streets):
        ways = [
            w
            for w in np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
            if 0 <= min(corner + w) <= max(corner + w) <= _BLOCKS and w @ way >= 0
        ]
        way = ways[rng.integers(len(ways))]
        for step in np.arange(0, _PITCH_M, 2.0):
            place = corner * _PITCH_M + way * step + np.array([way[1], -way[0]]) * 1.5
            poses.append(
                standing([*place, 1.7], np.degrees(np.arctan2(*way)) + rng.normal(0, 6), 8 + rng.normal(0, 2))
            )
        corner = corner + way
    return poses


def fixes(data: Path, work: Path) -> None:
    film, folder = street_map(work)
    rng = np.random.default_rng(1)
    locator = Locator(folder)
    poses = drive(rng, 50)
    jittered = [
        Rigid(pose.rotation, pose.translation + rng.uniform(-1, 1, 3) * (1, 1, 0.2)) for pose in poses
    ]
    found = THREADS.map(lambda pose: locator.localize(film.image(pose), _CAMERA).fix, jittered)
    errors = np.array(
        [
            np.linalg.norm(fix.world_from_camera.translation - pose.translation)
            for fix, pose in zip(found, jittered, strict=True)
            if fix
        ]
    )
    row = {"right": (errors < 2).sum(), "wrong": (errors >= 2).sum(), "none": len(poses) - len(errors)}
    table(
        f"{len(poses):,} single images with no prior, in a district of repeated house fronts (synthetic)",
        {"": row},
        {name: (name, 1, 0) for name in row},
    )


def follow(
    model: PlaceModel, poses: list[Rigid], global_descriptors: list[Floats], seed: int
) -> tuple[Floats, float]:
    """The place filter's position errors along `poses`, and its median time per step.

    Its odometry has a wrong scale and 3% noise, and reports no motion at a jump of over 5 m.
    """
    particles = PlaceFilter(model, Particles(np.random.default_rng(seed)))
    errors = []
    times_ms = []
    rng = np.random.default_rng(seed)
    for (before, pose), global_descriptor in zip(
        pairwise([poses[0], *poses]), global_descriptors, strict=True
    ):
        step = before.inverse() @ pose
        step = (
            Rigid(step.rotation, 0.37 * step.translation * rng.normal(1, 0.03))
            if np.linalg.norm(step.translation) < 5
            else Rigid()
        )
        started_s = time.perf_counter()
        errors.append(
            np.linalg.norm(particles.step(step, None, False, global_descriptor).position - pose.translation)
        )
        times_ms.append(1000 * (time.perf_counter() - started_s))
    return np.array(errors), float(np.median(times_ms))


def enlarged(places_: RetrievalIndex, copies: int) -> RetrievalIndex:
    """The index with `copies` - 1 more districts, 1 km apart, whose descriptors have random signs."""
    larger = copy.copy(places_)
    rng = np.random.default_rng(0)
    larger.positions = np.vstack([places_.positions + (1000 * n, 0, 0) for n in range(copies)])
    larger.headings_deg = np.tile(places_.headings_deg, copies)
    larger.global_descriptors = np.vstack(
        [places_.global_descriptors * (rng.choice([-1, 1], 128) if n else 1) for n in range(copies)]
    ).astype(np.float16)
    larger.index = InvertedFile.build(larger.global_descriptors.astype(np.float32))
    return larger


def place_filter(data: Path, work: Path) -> None:
    film, folder = street_map(work)
    locator = Locator(folder)
    results = dict[str, list[Figures]]()
    model = locator.place_model
    models = {
        "filter": model,
        "filter, in a map ten times as large": PlaceModel(enlarged(model.places, 10), locator.atlas.frame),
    }

    def global_descriptor(pose: Rigid) -> Floats:
        grey = to_grey(film.image(pose))
        strategy = SIFT_USUAL if model.places.extractor is SIFT else LEARNED_USUAL
        settings = strategy.settings(_CAMERA, locator.settings.sift, 0.0, guided=False)
        return model.places.describe(
            grey, model.places.extractor.extract(grey, _CAMERA, settings).descriptors
        )

    for seed in range(2):
        poses = drive(np.random.default_rng(10 + seed), 5) + drive(np.random.default_rng(20 + seed), 5)
        global_descriptors = list(THREADS.map(global_descriptor, poses))
        nearest = np.array(
            [
                np.linalg.norm(model.nearest_image(seen).position - pose.translation)
                for seen, pose in zip(global_descriptors, poses, strict=True)
            ]
        )
        runs = {name: follow(each, poses, global_descriptors, seed) for name, each in models.items()} | {
            "nearest image": (nearest, None)
        }
        for name, (errors, step_ms) in runs.items():
            results.setdefault(name, []).append(
                {"first": (errors[50:100] < 15).mean(), "moved": (errors[150:] < 15).mean(), "ms": step_ms}
            )
    rows = {
        name: {key: np.mean([run[key] for run in runs]) for key in runs[0] if runs[0][key] is not None}
        for name, runs in results.items()
    }
    columns = {
        "within 15 m, after 100 m (%)": ("first", 100, 0),
        "the same, after being moved (%)": ("moved", 100, 0),
        "step (ms)": ("ms", 1, 1),
    }
    table("The place filter there, with 500 particles (synthetic)", rows, columns)


if __name__ == "__main__":
    run_parts(__doc__, {"square": square, "fixes": fixes, "filter": place_filter})
