"""Localizing single images, with the same input and the same stopwatch for anchorslam and for each peer.

Every system gets the views of our map, at our map's poses, and all of the queries. Each query is searched
alone, with no prior. Its CPU time runs from reading the file to the pose, and leaves out loading the map.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import cv2

from anchorslam import Camera, Frame, Locator, Trajectory, open_map, open_recording, write_camera
from benchmarks.harness import Figures, run_peer
from benchmarks.peers.installed import peer_command
from slam_core.storage.files import make_folder

_PEERS = {"colmap": "COLMAP", "learned": "learned peer"}


@dataclass(frozen=True)
class Placed:
    """What one system made of the queries."""

    poses: Path
    costs: Figures
    """`frames`, and the mean `image_cpu_ms`."""


def each_alone(query: Path, survey: Path, map_folder: Path, work: Path) -> dict[str, Placed]:
    """Our result, and that of each installed peer. `map_folder` is our map of the sequence `survey`."""
    views = open_map(map_folder).views
    queries = open_recording(query)
    first = next(iter(queries))
    # The peers take the camera as given. With no calibration they get the one that our map has.
    camera = (
        first.camera
        if queries.calibrated
        else views[0].camera.resized(first.camera.width, first.camera.height)
    )
    poses = Trajectory.of((view.time_s, view.world_from_camera) for view in views)
    by_time = {frame.time_s: frame for frame in open_recording(survey)}
    mapped = _write_sequence((by_time[view.time_s] for view in views), views[0].camera, work / "peer-views")
    poses.write(mapped / "groundtruth.txt")
    asked = _write_sequence(queries, camera, work / "peer-queries")
    results = {"each alone": _ours(query, map_folder, work / "alone.txt")}
    for name, label in _PEERS.items():
        if command := peer_command(name):
            costs = run_peer(command, mapped, asked, out := work / f"{name}.txt")
            results[label] = Placed(
                out, {"frames": queries.length, "image_cpu_ms": costs["cpu_ms_per_query"]}
            )
    return results


def _ours(query: Path, map_folder: Path, out: Path) -> Placed:
    locator = Locator(map_folder)
    frames = list(recording := open_recording(query))
    locator.localize(frames[0].grey(), frames[0].camera)  # This loads the map.
    poses = []
    started_s = time.process_time()
    for frame in frames:
        if fix := locator.localize(frame.grey(), frame.camera, calibrated=recording.calibrated).fix:
            poses.append((frame.time_s, fix.world_from_camera))
    cpu_ms = 1000 * (time.process_time() - started_s) / len(frames)
    Trajectory.of(poses).write(out)
    return Placed(out, {"frames": len(frames), "image_cpu_ms": cpu_ms})


def _write_sequence(frames: Iterable[Frame], camera: Camera, folder: Path) -> Path:
    """Write the frames in TUM's layout, uncompressed and at the size at which we work on them."""
    rows = []
    for number, frame in enumerate(frames):
        cv2.imwrite(str(make_folder(folder) / (name := f"{number:06d}.bmp")), frame.colour())
        rows.append(f"{frame.time_s:.6f} {name}\n")
    (folder / "rgb.txt").write_text("".join(rows))
    write_camera(folder / "camera.yaml", camera)
    return folder
