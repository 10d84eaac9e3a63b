"""A map's surface: how well it fits kitchen-a's depth images, what it costs, and how that cost grows.

Precision is the share of the surface within 5 cm of a measured point, and recall the share of the measured
points within 5 cm of it. Area that no depth image could have seen is left out. A part that is over 10 cm in
front of the measured depths is in free space. Both sets of points are thinned to one in each 2 cm.
"""

import json
import resource
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import trimesh
from scipy.spatial import KDTree

from benchmarks.harness import Figures, anchorslam, map_of, run, run_parts, table
from map_builder.surface.adding import add_surface
from slam_core.arrays import Floats, group_by_cube, pixel_grid
from slam_core.errors import InputError
from slam_core.estimation.alignment import align
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid, Similarity, stack
from slam_core.maps.contents.surfaces import read_surface, surface_bytes
from slam_core.maps.picking import Pick, surface_at
from slam_core.maps.reconstruction import Observations, Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.surface import Surface
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_io.text.names import read_listing

NEAR_M, VOXEL_M, FREE_M = 0.05, 0.02, 0.1
DEPTH_CAMERA = Camera(640, 480, 585, 585, 320, 240)
COLOUR_FROM_DEPTH = Rigid.from_quaternion([0.0041, -0.0039, -0.0014, 1], [-0.0255, 0.0001, 0.0019])
TAP_GRID = (8, 6)
GROWTH_VIEWS = 10

Scan = tuple[float, Floats, Rigid]
"""A depth image's time, its depths in metres, and its world-from-camera pose."""


def read_scans(sequence: Path) -> list[Scan]:
    truth = read_trajectory(sequence / "groundtruth.txt")
    scans = []
    for file, time_s in zip(*read_listing(sequence / "depth.txt", sequence, last_column=True), strict=True):
        millimetres = np.asarray(cv2.imread(str(file), cv2.IMREAD_UNCHANGED))
        pose = truth.pose(int(np.abs(truth.times_s - time_s).argmin()))
        scans.append(
            (time_s, np.where(millimetres == 65535, 0, millimetres) / 1000, pose @ COLOUR_FROM_DEPTH)
        )
    return scans


def points_of(scan: Scan, stride: int) -> Floats:
    _, depths, pose = scan
    pixels = stride * np.argwhere(depths[::stride, ::stride])[:, ::-1]
    return pose.apply(lift(DEPTH_CAMERA.rays(pixels)) * depths[pixels[:, 1], pixels[:, 0], None])


def thinned(points: Floats) -> Floats:
    return np.asarray(points[np.unique(group_by_cube(points, VOXEL_M), return_index=True)[1]])


def fit(points: Floats, scans: list[Scan]) -> Figures:
    points = thinned(points)
    measured = thinned(np.vstack([points_of(scan, 3) for scan in scans]))
    seen, in_front = np.zeros((2, len(points)))
    for _, depths, pose in scans:
        local = pose.inverse().apply(points)
        pixels = np.rint(DEPTH_CAMERA.pixels(rays_to(local))).astype(int)
        inside = DEPTH_CAMERA.contains(pixels) & (local[:, 2] > 0.1)
        there = depths[pixels[inside, 1], pixels[inside, 0]]
        seen[inside] += there > 0
        in_front[inside] += local[inside, 2] < there - FREE_M
    judged = seen > 0
    precision = np.mean(KDTree(measured).query(points[judged], distance_upper_bound=NEAR_M)[0] < NEAR_M)
    recall = np.mean(KDTree(points).query(measured, distance_upper_bound=NEAR_M)[0] < NEAR_M)
    return {
        "precision": precision,
        "recall": recall,
        "f_score": 2 * precision * recall / (precision + recall),
        "in_free_space": np.mean(in_front[judged] > 0.8 * seen[judged]),
    }


def taps(reconstruction: Reconstruction, surface: Surface, scans: list[Scan]) -> float:
    """The share of taps on a grid over the views that land within 5 cm of the depth that was measured there.

    A tap hits the surface, or else a plane through the points. The depth is that of the nearest scan in time.
    """
    renderer = Renderer(surface.mesh) if surface else None
    errors = []
    for view in reconstruction.views:
        pose = view.world_from_camera
        camera = view.camera.resized(view.camera.width // 2, view.camera.height // 2)
        local = pose.inverse().apply(points_of(min(scans, key=lambda scan: abs(scan[0] - view.time_s)), 2))
        grid = np.rint((pixel_grid(*TAP_GRID) + 0.5) / TAP_GRID * (camera.width, camera.height)).astype(int)
        gaps_px, rows = KDTree(camera.pixels(rays_to(local)), balanced_tree=False).query(grid)
        drawn = renderer.render(camera, [pose])[1][0] if renderer else np.zeros((camera.height, camera.width))
        for (x, y), measured in zip(grid[gaps_px < 1], local[rows[gaps_px < 1], 2], strict=True):
            depth = 1 / drawn[y, x] if drawn[y, x] else np.inf
            if not drawn[y, x]:
                with suppress(InputError):
                    point = surface_at(reconstruction, Pick(view.name, (2 * x + 0.5, 2 * y + 0.5)))[0]
                    depth = pose.inverse().apply(point)[2]
            errors.append(abs(depth - measured))
    return float(np.mean(np.array(errors) < NEAR_M))


def with_surface(folder: Path, sequence: Path) -> tuple[MapStore, Figures]:
    """A copy of the map with a surface, and what that cost in a process of its own."""
    copy = folder.with_name(f"{folder.name}-surface")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(folder, copy)
    call = "import sys; from benchmarks.surfaces import measure; measure(*sys.argv[1:])"
    costs = json.loads(run(sys.executable, "-c", call, copy, sequence)[0])
    store = MapStore(copy)
    return store, costs | {"views": store.manifest.views, "bytes": surface_bytes(store)}


def measure(folder: str, sequence: str) -> None:
    started_s = time.process_time()
    add_surface(Path(folder), [open_recording(sequence)])
    peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({"cpu_s": time.process_time() - started_s, "peak_mb": peak_kb / 1024}))


def scored(folder: Path, sequence: Path, scans: list[Scan], has_taps: bool) -> Figures:
    """The figures of the map's surface, after the similarity that fits its views to the reference poses."""
    store, costs = with_surface(folder, sequence)
    reconstruction = store.reconstruction()
    truth = read_trajectory(sequence / "groundtruth.txt")
    poses = [truth.pose(int(np.abs(truth.times_s - view.time_s).argmin())) for view in reconstruction.views]
    rotations, centres = reconstruction.poses
    true_rotations, true_centres = stack(poses)
    # A point ahead of each view ties the rotation too, which a short path leaves loose.
    scale = align(centres, true_centres).scale
    truth_from_map = align(
        np.vstack([centres, centres + 2 / scale * rotations[:, :, 2]]),
        np.vstack([true_centres, true_centres + 2 * true_rotations[:, :, 2]]),
    )
    surface = read_surface(store).moved(truth_from_map)
    mesh = trimesh.Trimesh(surface.vertices, surface.triangles, process=False)
    figures = costs | fit(trimesh.sample.sample_surface(mesh, 600_000, seed=0)[0], scans)
    return figures | {
        "taps": taps(reconstruction.moved(truth_from_map), surface, scans) if has_taps else None
    }


def show(rows: dict[str, Figures]) -> None:
    columns = {
        "F-score": ("f_score", 1.0, 3),
        "precision": ("precision", 1, 3),
        "recall": ("recall", 1, 3),
        "in free space (%)": ("in_free_space", 100, 1),
        "taps within 5 cm (%)": ("taps", 100, 1),
        "views": ("views", 1, 0),
        "CPU (s)": ("cpu_s", 1, 1),
        "size (MB)": ("bytes", 1e-6, 2),
    }
    table("The surface", rows, columns)


def kitchen(data: Path, work: Path) -> None:
    """The map of kitchen-a at its poses, beside its points alone."""
    scans = read_scans(sequence := data / "kitchen-a")
    reconstruction = MapStore(folder := map_of(sequence, work)).reconstruction()
    points = fit(reconstruction.points, scans) | {"taps": taps(reconstruction, Surface(), scans)}
    show({"`kitchen-a`, points alone": points, "`kitchen-a`": scored(folder, sequence, scans, True)})


def other_walk(data: Path, work: Path) -> None:
    sequence = data / "kitchen-b"
    show({"`kitchen-b`": scored(map_of(sequence, work), sequence, read_scans(data / "kitchen-a"), False)})


def no_poses(data: Path, work: Path) -> None:
    sequence = data / "kitchen-a"
    if not (folder := work / "kitchen-a-free").exists():
        anchorslam("map", "build", sequence, "--no-surface", "--out", folder)
    show({"`kitchen-a`, no poses": scored(folder, sequence, read_scans(sequence), True)})


def growth(data: Path, work: Path) -> None:
    """A place of ten times the views and the area: some views of the kitchen, repeated every 10 m."""
    store = MapStore(map_of(sequence := data / "kitchen-a", work))
    part = replace(store.reconstruction(), learned=None).with_views(range(0, 3 * GROWTH_VIEWS, 3))
    seen = part.observations
    rows = {}
    for count in (1, 10):
        copies = [part.moved(Similarity(translation=np.array([10.0 * n, 0, 0]))) for n in range(count)]
        observations = [
            replace(seen, points=seen.points + n * len(part.points), views=seen.views + n * len(part.views))
            for n in range(count)
        ]
        views = [view for copy in copies for view in copy.views]
        points = np.vstack([copy.points for copy in copies])
        colours = np.tile(part.colours, (count, 1))
        with writing_map(folder := work / f"kitchen-times-{count}") as writer:
            writer.reconstruction(
                Reconstruction(views, points, colours, Observations.join(observations), part.extractor)
            )
            writer.finish(store.manifest.model_copy(update={"views": len(views), "learned_extractor": None}))
        rows[f"{len(views)} views"] = with_surface(folder, sequence)[1]
    few, many = rows.values()
    rows["ratio"] = {name: many[name] / few[name] for name in few}
    columns = {
        "CPU (s)": ("cpu_s", 1.0, 1),
        "peak memory (MB)": ("peak_mb", 1, 0),
        "size (MB)": ("bytes", 1e-6, 2),
    }
    table("The surface of a growing place", rows, columns)


if __name__ == "__main__":
    run_parts(__doc__, {"kitchen": kitchen, "other-walk": other_walk, "no-poses": no_poses, "growth": growth})
