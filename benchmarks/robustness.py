"""kitchen-b in the map of kitchen-a, when the video, the map or the calibration is worse.

Runs are in lockstep unless their table says otherwise.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import psutil

from benchmarks.harness import (
    GLOBAL_COLUMNS,
    Figures,
    anchorslam,
    map_of,
    medians,
    run_parts,
    score,
    table,
    track,
)
from map_builder.building.build import MapBuilder
from map_builder.building.settings import BuildSettings
from map_builder.placing.georeferencing import Georeferenced
from slam_client.playback.job import TrackJob
from slam_client.sessions.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from slam_core.wire.channels import Server
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.recording import Frame
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video, drifting
from slam_lab.servers import serving

_LOCKSTEP = ("--pace", "lockstep")
_BLACK = range(200, 230)  # The frames of the blackout.
_TABLE_DEPTH_M = 1.8
_POSTER = "000019.jpg:466,63"  # The view and pixel of kitchen-a at which a quad is placed.


def with_blackout(data: Path, work: Path) -> Path:
    """kitchen-b with a second of black frames."""
    if not (folder := work / "harder-0").exists():
        altered(data / "kitchen-b", folder, alter=lambda n, image: image * (n not in _BLACK))
    return folder


def harder(data: Path, work: Path) -> None:
    query = data / "kitchen-b"
    rng = np.random.default_rng(0)

    def noisy(number: int, image: Image) -> Image:
        return np.asarray(
            np.clip(image + 12 * rng.standard_normal(image.shape, np.float32), 0, 255), np.uint8
        )

    copies: dict[str, Callable[[Path], Path]] = {
        "30 frames black": lambda folder: with_blackout(data, work),
        "a quarter as bright": partial(altered, query, alter=lambda n, image: image // 4),
        "noise of 12 grey levels": partial(altered, query, alter=noisy),
        "half resolution": partial(
            altered, query, alter=lambda n, image: cv2.resize(image, (320, 240), interpolation=cv2.INTER_AREA)
        ),
        "half the frame rate": partial(altered, query, order=range(0, 500, 2)),
        "backwards": partial(altered, query, order=range(499, -1, -1), retime=True),
    }
    rows = {}
    with serving(map_of(data / "kitchen-a", work)) as server:
        for number, (name, make) in enumerate(copies.items()):
            copy = folder if (folder := work / f"harder-{number}").exists() else make(folder)
            rows[name] = track(copy, work / f"run-{number}", "none", "--server", server.address)
    table("Harder video, in real time", rows, GLOBAL_COLUMNS)
    picture_s = read_trajectory(query / "groundtruth.txt").times_s[_BLACK.stop]
    posed_s = read_trajectory(work / "run-0/live.txt").times_s
    print(
        "\nAfter the black frames, the global pose is back "
        f"{posed_s[posed_s > picture_s - 0.01][0] - picture_s:.2f} s after the picture."
    )


def inputs(data: Path, work: Path) -> None:
    query = data / "kitchen-b"
    video = work / "phone.mp4"
    odometry = work / "odometry.txt"
    truth = read_trajectory(query / "groundtruth.txt")
    drifting(truth).write(odometry)
    if not video.exists():
        as_phone_video(query, video)
    with serving(map_of(data / "kitchen-a", work)) as server:
        run = partial(track, query, work / "run", "none", "--server", server.address, *_LOCKSTEP)
        rows = {
            "as it is": run(),
            "anchors off": run("--no-anchors"),
            "rotated MP4 of variable rate": run("--camera", query / "camera.yaml", source=video),
            "the same with no calibration": run(source=video),
            "odometry that drifts 3% and 1° a metre": run("--odometry", odometry),
        }
    table("Other inputs. The MP4 lacks every seventh frame", rows, GLOBAL_COLUMNS)


def map_without_the_table(data: Path, work: Path) -> Path:
    """The map of kitchen-a without the table: the points under 1.8 m from their cameras on average."""
    mapped = data / "kitchen-a"
    full = MapStore(map_of(data / "kitchen-a", work))
    if not (partial_map := work / "partial-map").exists():
        reconstruction = full.reconstruction()
        builder = MapBuilder(partial_map, BuildSettings(surface=None))
        seen = reconstruction.observations
        ranges = np.linalg.norm(
            reconstruction.points[seen.points] - reconstruction.poses[1][seen.views], axis=1
        )
        far = np.bincount(seen.points, ranges) > _TABLE_DEPTH_M * np.bincount(seen.points)
        images = builder.capture(open_recording(mapped), read_trajectory(mapped / "groundtruth.txt")).images
        builder.write(Georeferenced(reconstruction.with_points(far), full.manifest.frame), images)
    return partial_map


def maps(data: Path, work: Path) -> None:
    query = data / "kitchen-b"
    mapped = data / "kitchen-a"
    full = MapStore(map_of(mapped, work))
    partial_map = map_without_the_table(data, work)
    if not (free_map := work / "sfm-map").exists():
        anchorslam("map", "build", mapped, "--out", free_map)
    name = (
        f"without the table ({MapStore(partial_map).manifest.points / full.manifest.points:.0%} of "
        "the points)"
    )
    with serving(partial_map) as server:
        rows = {name: track(query, work / "run", "none", "--server", server.address)}
    anchorslam("localize", query, "--map", partial_map, "--out", work / "alone.txt")
    rows["the same, `localize`"] = score(work / "alone.txt", query, "none", "live")
    with serving(free_map) as server:
        rows["built with no poses, aligned"] = track(
            query, work / "run", "similarity", "--server", server.address
        )
    table("Other maps, in real time", rows, GLOBAL_COLUMNS)


def _display_costs(run: Callable[..., Figures], work: Path) -> dict[str, Figures]:
    """Tracking time with each display. Short runs alternate, as the machine's speed varies over time."""
    flags = {
        "plain": (),
        "`--save-view`": ("--save-view", work / "view.rrd"),
        "`--overlay`": ("--overlay", work / "overlay.mp4"),
    }
    rounds = [{name: run("--duration", 4, *flags[name]) for name in flags} for _ in range(9)]
    for runs in rounds:
        for figures in runs.values():
            figures["ratio"] = figures["track_ms_median"] / runs["plain"]["track_ms_median"]
    return {name: medians([runs[name] for runs in rounds]) for name in flags}


def overlay(data: Path, work: Path) -> None:
    """Where a quad is drawn, and what showing it costs the tracker."""
    query = data / "kitchen-b"
    folder = map_of(data / "kitchen-a", work)
    if not AnnotationFile(folder).read():
        anchorslam("annotate", folder, "--pixel", _POSTER, "--quad", "0.3,0.4")
    with serving(folder) as server:
        run = partial(track, query, work / "run", "none", "--server", server.address)
        rows = _display_costs(run, work)
        run()
    columns = {
        "tracking, median (ms)": ("track_ms_median", 1.0, 1),
        "against plain": ("ratio", 1.0, 2),
        "dropped frames": ("frames_dropped", 1.0, 0),
    }
    table("Showing a session, in real time", rows, columns)
    corners = AnnotationFile(folder).read()[0].vertices
    camera = next(iter(open_recording(query))).camera
    live = read_trajectory(work / "run/live.txt")
    truth = read_trajectory(query / "groundtruth.txt")
    misses = []
    for row, time_s in enumerate(live.times_s):
        poses = live.pose(row), truth.pose(int(np.abs(truth.times_s - time_s).argmin()))
        ours, true = (pose.inverse().apply(corners) for pose in poses)
        drawn, right = (camera.pixels(points[:, :2] / points[:, 2:]) for points in (ours, true))
        seen = (true[:, 2] > 0) & ((right > 0) & (right < (camera.width, camera.height))).all(axis=1)
        misses += np.linalg.norm(drawn - right, axis=1)[seen].tolist()
    print(
        f"\nThe quad's corners are a median of {np.median(misses):.2f} px from where the reference pose "
        "puts them."
    )


class PeakMemory:
    """Samples this process's resident memory every 5 s. In lockstep it holds the mapper too."""

    def __init__(self) -> None:
        self.samples: list[tuple[float, int]] = []

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        if not self.samples or frame.time_s > self.samples[-1][0] + 5:
            self.samples.append((frame.time_s, psutil.Process().memory_info().rss))


def long_session(data: Path, work: Path) -> None:
    """kitchen-b there and back five times."""
    order = [*range(500), *range(499, -1, -1)] * 5
    if not (copy := work / "long").exists():
        altered(data / "kitchen-b", copy, order=order, retime=True)
    with serving(map_of(data / "kitchen-a", work)) as server:
        job = TrackJob(
            open_recording(copy),
            Server(server.address),
            ClientSettings(pace="lockstep"),
            watchers=[memory := PeakMemory()],
        )
        outcome = job.run(work / "run")
    rows: dict[str, Figures] = {}
    for start in (0, 2000, 4000):
        first_s, last_s = start / 30, (start + 1000) / 30
        asked = [round_trip for round_trip in outcome.round_trips if first_s <= round_trip.time_s < last_s]
        rows[f"frames {start:,} to {start + 1000:,}"] = score(
            work / "run/live.txt", copy, "none", "live", slice(start, start + 1000)
        ) | {
            "track": np.mean(
                [frame.track_ms for frame in outcome.frames if first_s <= frame.time_s < last_s]
            ),
            "bytes": np.median([round_trip.bytes_sent for round_trip in asked]),
            "server": np.median([round_trip.server_cpu_ms for round_trip in asked]),
            "memory": max(size for time_s, size in memory.samples if time_s < last_s),
        }
    columns = {
        "live median (cm)": ("live_median_m", 100, 2),
        "a frame (ms)": ("track", 1, 1),
        "request (kB)": ("bytes", 0.001, 1),
        "server CPU (ms)": ("server", 1, 0),
        "memory (MB)": ("memory", 1e-6, 0),
    }
    table("A long session", rows, columns)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "harder": harder,
            "inputs": inputs,
            "maps": maps,
            "overlay": overlay,
            "long": long_session,
        },
    )
