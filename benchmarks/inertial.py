"""The visual-inertial filter, metric maps and the offline reference, on euroc-mh05 and in the kitchen."""

import shutil
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np

from benchmarks.harness import (
    Column,
    Figures,
    anchorslam,
    build_map,
    map_of,
    medians,
    run_parts,
    run_peer,
    score,
    table,
    track,
)
from loc_server.search.locator import Locator
from slam_client.engines.inertial import engine
from slam_client.mapping.mapper import Mapper
from slam_client.playback.feeds import FeedOptions
from slam_client.playback.job import TrackJob
from slam_client.settings import ClientSettings
from slam_core.estimation.alignment import align
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import SILENT
from slam_core.wire.channels import Server
from slam_io.inertial.logs import load_imu
from slam_io.logs.attitude import PHONE_FROM_PORTRAIT
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.scans.format import Batch, FrameEntry, Pinhole
from slam_io.recordings.scans.writing import ScanWriter
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import Alignment, evaluate
from slam_lab.reference.evidence import gather
from slam_lab.reference.falsifying import with_false_fixes
from slam_lab.reference.solve import solve
from slam_lab.scenes.altering import altered
from slam_lab.servers import serving

_COLUMNS: dict[str, Column] = {
    "with a pose (%)": ("live_coverage", 100, 1),
    "live RMSE (cm)": ("live_rmse_m", 100, 1),
    "live median (cm)": ("live_median_m", 100, 1),
    "jitter (mm)": ("live_jitter_m", 1000, 1),
}
_STARTS = "0,30,60,100,150"
# The mounting and the intrinsics of the kitchen's depth camera.
_DEPTH_RIG = (
    "translation: [-0.0255, 0.0001, 0.0019]\nquaternion: [0.0041, -0.0039, -0.0014, 1]\nintrinsics: "
    "[585, 585, 320, 240]\n"
)


def flight(data: Path, folder: Path, **changes: Any) -> Path:
    """A copy of euroc-mh05 with its IMU log, whose frames are `altered` by `changes`."""
    if not folder.exists():
        altered(data / "euroc-mh05", folder, **changes)
        for sensor in ("imu0/data.csv", "imu0/sensor.yaml", "cam0/sensor.yaml"):
            (folder / "mav0" / sensor).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(data / "euroc-mh05/mav0" / sensor, folder / "mav0" / sensor)
    return folder


def split_flight(data: Path, work: Path) -> tuple[Path, Path]:
    """A map of every tenth frame, and the other frames."""
    if not (folder := work / "tenth-map").exists():
        build_map(flight(data, work / "tenth", order=range(0, 585, 10)), folder)
    return folder, flight(data, work / "other-frames", order=[n for n in range(585) if n % 10])


def _both_alignments(estimate: Path, sequence: Path) -> Figures:
    return score(estimate, sequence, "rigid", "live") | score(estimate, sequence, "similarity", "free")


def odometry(data: Path, work: Path, arguments: Namespace) -> None:
    """From several start frames, with the IMU and without. The filter repeats exactly, and runs once."""
    rows = dict[str, Figures]()
    live = work / "run/live.txt"
    for start in map(int, (arguments.starts or _STARTS).split(",")):
        sequence = (
            flight(data, work / f"from-{start}", order=range(start, 585)) if start else data / "euroc-mh05"
        )
        figures = track(sequence, work / "run", "rigid", "--imu", "--pace", "lockstep")
        final = score(live.with_name("final.txt"), sequence, "rigid", "final")
        rows[f"from frame {start}"] = figures | _both_alignments(live, sequence) | final
    sequence = data / "euroc-mh05"
    dark = flight(data, work / "dark-second", alter=lambda n, image: image * (not 400 <= n < 420))
    figures = track(dark, work / "run", "rigid", "--imu", "--pace", "lockstep")
    rows["with a black second"] = figures | _both_alignments(live, dark)
    alone = []
    theirs = []
    for _ in range(arguments.runs):
        figures = track(sequence, work / "run", "similarity")
        alone.append(
            {"cpu_ms_per_frame": figures["cpu_ms_per_frame"]} | score(live, sequence, "similarity", "free")
        )
        if arguments.orbslam3:
            costs = run_peer(arguments.orbslam3, sequence, live)
            theirs.append(costs | _both_alignments(live, sequence))
    rows |= {"the camera alone": medians(alone)} | (
        {"ORB-SLAM3, inertial": medians(theirs)} if theirs else {}
    )
    columns = _COLUMNS | {
        "final RMSE (cm)": ("final_rmse_m", 100, 1),
        "RMSE under a similarity (cm)": ("free_rmse_m", 100, 1),
        "scale": ("free_scale", 1, 3),
        "CPU a frame of 50 ms (ms)": ("cpu_ms_per_frame", 1, 1),
    }
    table("euroc-mh05 with the IMU and no server, rigid alignment", rows, columns)


@contextmanager
def timing(owner: object, name: str) -> Iterator[list[float]]:
    """Collects the processor time of each call of a function, in milliseconds."""
    function: Callable[..., object] = getattr(owner, name)
    times_ms = []

    def timed(*arguments: object) -> object:
        started_s = time.thread_time()
        result = function(*arguments)
        times_ms.append(1000 * (time.thread_time() - started_s))
        return result

    with mock.patch.object(owner, name, timed):
        yield times_ms


def fusion(data: Path, work: Path) -> None:
    """The filter against the bundle adjustment in a map, with the cost of fusing one server answer."""
    folder, query = split_flight(data, work)
    rows = {}
    with serving(folder) as server:
        for name, imu, update in (
            ("filter", True, (engine, "update_with_anchors")),
            ("bundle adjustment", False, (Mapper, "_optimize")),
        ):
            feed = FeedOptions(imu=imu).choose(str(query), recording := open_recording(query), True, SILENT)
            with timing(*update) as times_ms:
                TrackJob(recording, Server(server.address), ClientSettings(pace="lockstep"), feed=feed).run(
                    work / "run"
                )
            rows[f"{name}, lockstep"] = score(work / "run/live.txt", query, "none", "live") | {
                "ms": np.median(times_ms)
            }
        rows["filter, real time over 3g"] = track(
            query, work / "run", "none", "--imu", "--server", server.address, "--network", "3g"
        )
    table("In a map of every tenth frame, no alignment", rows, _COLUMNS | {"update (ms)": ("ms", 1, 1)})


def reference(data: Path, work: Path) -> None:
    folder, query = split_flight(data, work)
    rows = {}
    recording = open_recording(query)
    truth = read_trajectory(query / "groundtruth.txt")
    evidence = gather(recording, Locator(folder), SILENT)
    imu = load_imu(str(query), recording, None, [], SILENT)
    shuffled = np.random.default_rng(0).permutation(list(evidence.matches)).tolist()
    for share in (1.0, 0.6, 0.4, 0.2, 0.0):
        kept = replace(
            evidence,
            matches={k: evidence.matches[k] for k in sorted(shuffled[: round(share * len(shuffled))])},
        )
        alignment: Alignment = "none" if share else "rigid"
        rows[f"euroc-mh05, {share:.0%} of the matches"] = evaluate(
            solve(kept, imu).trajectory, truth, alignment
        ).figures()
    rows["euroc-mh05, 10% false fixes"] = evaluate(
        solve(with_false_fixes(evidence, 0.1), imu).trajectory, truth
    ).figures()
    anchorslam(
        "refine", data / "kitchen-a", "--map", map_of(data / "kitchen-b", work), "--out", work / "refined"
    )
    refined = read_trajectory(work / "refined/final.txt")
    rows["kitchen-a in kitchen-b"] = evaluate(
        refined, read_trajectory(data / "kitchen-a/groundtruth.txt")
    ).figures()
    table(
        "`refine`. With no matches the alignment is rigid, and else there is none",
        rows,
        {"with a pose (%)": ("coverage", 100, 1), "RMSE (cm)": ("rmse_m", 100, 2)},
    )


def scans(data: Path, work: Path) -> None:
    sequence = data / "kitchen-a"
    out = work / "scanned-map"
    (work / "scans.yaml").write_text(_DEPTH_RIG)
    flags = ("--scans", sequence / "depth.txt", "--scan-calibration", work / "scans.yaml")
    anchorslam("map", "build", sequence, *flags, "--out", out)
    views = Trajectory.of((view.time_s, view.world_from_camera) for view in MapStore(out).views())
    row = evaluate(views, read_trajectory(sequence / "groundtruth.txt"), "similarity").figures()
    table(
        "A map from depth images and no poses",
        {"kitchen-a": row},
        {"scale": ("scale", 1, 3), "RMSE of the views (cm)": ("rmse_m", 100, 2)},
    )


def as_a_scan(sequence: Path, folder: Path, calibrated: bool) -> Path:
    """The flight as a browser would upload it: 10 frames a second, and an IMU of unknown mounting.

    The readings are point samples at 60 Hz, 60 ms late, and rounded to 0.1 m/s^2 and 0.1 degrees a second.
    """
    recording = open_recording(sequence)
    samples, rig = load_imu(str(sequence), recording, None, [], SILENT)
    start_s = samples.times_s[0]
    samples = samples[np.searchsorted(samples.times_s, np.arange(start_s, samples.times_s[-1], 1 / 60))]
    imu_from_phone = rig.imu_from_camera.rotation.round() @ PHONE_FROM_PORTRAIT.T
    readings = np.hstack([samples.forces @ imu_from_phone, np.degrees(samples.rates @ imu_from_phone)])
    motion = np.column_stack([samples.times_s - start_s + 0.06, readings.round(1)])
    writer = ScanWriter.create(folder)
    writer.add(Batch(motion=motion.tolist()), [])
    for frame in islice(recording, 0, None, 2):
        camera = frame.camera
        pinhole = Pinhole(fx=camera.fx, fy=camera.fy, cx=camera.cx, cy=camera.cy) if calibrated else None
        entry = FrameEntry(
            time_s=frame.time_s - start_s, width=camera.width, height=camera.height, pinhole=pinhole
        )
        jpeg = cv2.imencode(".jpg", camera.undistort(frame.grey()))[1].tobytes()
        writer.add(Batch(frames=[entry]), [jpeg])
    writer.finish()
    return folder


def metric(data: Path, work: Path) -> None:
    """Maps of the flight that take their scale and their up from its IMU."""
    sequence = data / "euroc-mh05"
    truth = read_trajectory(sequence / "groundtruth.txt")
    start_s = load_imu(str(sequence), open_recording(sequence), None, [], SILENT)[0].times_s[0]
    rows = {}
    for name, source, lead_s in (
        ("`--imu`", (sequence, "--imu"), 0.0),
        ("as a browser's scan", (as_a_scan(sequence, work / "scan", True),), start_s),
        ("the same with an unknown camera", (as_a_scan(sequence, work / "unknown", False),), start_s),
    ):
        anchorslam("map", "build", *source, "--no-surface", "--out", out := work / f"{source[0].name}-metric")
        store = MapStore(out)
        frame = store.manifest.frame
        views = Trajectory.of((view.time_s + lead_s, view.world_from_camera) for view in store.views())
        truth_from_map = align(views.positions, truth.positions[truth.nearest(views.times_s)[0]])
        rows[name] = evaluate(views, truth, "rigid").figures() | {
            "scale": 1 / truth_from_map.scale - 1,
            "scale_sigma": frame.scale_sigma,
            "up": np.degrees(np.arccos(truth_from_map.rotation[2] @ frame.up)),
            "up_sigma": frame.up_sigma_deg,
        }
    columns = {
        "scale error (%)": ("scale", 100, 1),
        "its stated sigma (%)": ("scale_sigma", 100, 1),
        "up error (°)": ("up", 1, 2),
        "its stated sigma (°)": ("up_sigma", 1, 2),
        "RMSE of the views (cm)": ("rmse_m", 100, 1),
    }
    table("euroc-mh05 built with no poses, rigid alignment", rows, columns)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {"fusion": fusion, "metric": metric, "reference": reference, "scans": scans},
        {"odometry": odometry},
        {
            "--starts": f"frames to start the odometry from; by default {_STARTS}",
            "--orbslam3": "its inertial mode, which is run as ORBSLAM3 SEQUENCE OUT",
        },
    )
