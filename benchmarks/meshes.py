"""Tracking against a textured model: speed, a rendered square, and a mesh fused from real depth."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import trimesh

from benchmarks.harness import GLOBAL_COLUMNS, Figures, anchorslam, medians, run_parts, score, table, track
from map_builder.models.settings import MeshMapSettings
from map_builder.models.viewpoints import standing_views
from slam_client.engines.mesh.model import Model
from slam_client.engines.mesh.particles import PARTICLE_PIXELS, ParticleFilter
from slam_core.arrays import Floats, Image, Ints, mean_per_group, pixel_grid
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.meshes import read_mesh_of
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.store import MapStore
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.stopwatch import Stopwatch
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_io.text.tables import read_table
from slam_lab.evaluation.consistency import sigma_figures
from slam_lab.scenes import places, textures
from slam_lab.scenes.altering import off_by, relit
from slam_lab.scenes.filming import Film, standing, walk

UP = np.array([0, 0, 1.0])
DEPTH_CAMERA = Camera(640, 480, 585.0, 585.0, 320.0, 240.0)
COLOUR_FROM_DEPTH = Rigid.from_quaternion([0.0041, -0.0039, -0.0014, 1], [-0.0255, 0.0001, 0.0019])
_WIDE = Camera.centred(400, 224, 320.0)
_STARTS = 100  # Trials of finding the pose from a prior.
_FOLLOWED = 120  # Frames in a trial of following a video.
_TOO_CLOSE_M = 3.0  # A view is discarded if half of its pixels are nearer than this.
_SPEED_COLUMNS = {
    "particles a second": ("particles", 1, 0),
    "converged steps a second": ("steps", 1, 0),
    "median error (cm)": ("error", 100, 1),
}
# The signed distance field that depth images are fused in.
_VOXEL_M = 0.04
_TRUNCATION_M = 0.12
_MAX_DEPTH_M = 4.0


def cluttered(model: Mesh, rng: np.random.Generator) -> Mesh:
    """The model with boxes the size of vans, people and poles added."""
    sizes = [(4.5, 2, 2.2), (0.6, 0.6, 1.8), (0.6, 0.6, 1.8), (0.4, 0.4, 7)] * 10
    things = (
        places.box(
            rng.uniform(-28, 28),
            rng.uniform(-28, 28),
            size[0],
            size[1],
            size[2],
            lambda across, down: textures.poster(rng, 96, 96),
        )
        for size in sizes
    )
    return Mesh.join([model, *(part for thing in things for part in thing)])


def square_model() -> Model:
    mesh = places.square()
    return Model(
        mesh,
        standing_views(mesh, Renderer(mesh), WorldFrame(metric=True, up=(0, 0, 1)), MeshMapSettings()),
        UP,
    )


def visits(rng: np.random.Generator) -> Iterator[tuple[Rigid, Image]]:
    """Poses in the square and their pictures, with the clutter moved after every ten.

    Views that a nearby object mostly blocks are left out.
    """
    bare = places.square()
    while True:
        scene = cluttered(bare, rng)
        film = Film(scene, _WIDE)
        renderer = Renderer(scene)
        for heading_deg in rng.uniform(0, 360, 10):
            ahead = np.array([np.sin(np.radians(heading_deg)), np.cos(np.radians(heading_deg))])
            place = [*(11 * ahead + rng.uniform(-4, 4, 2)), 1.6]
            pose = standing(place, heading_deg + rng.uniform(-35, 35), rng.uniform(3, 12))
            if (renderer.render(_WIDE, [pose])[1] > 1 / _TOO_CLOSE_M).mean() < 0.5:
                yield pose, relit(film.image(pose), rng)


def square_starts(count: int) -> list[Rigid | None]:
    """The pose error after three steps from each prior 5 m and 9 degrees off, or None with no pose."""
    rng = np.random.default_rng(1)
    model = square_model()
    misses = list[Rigid | None]()
    for seed, (truth, image) in enumerate(islice(visits(rng), count)):
        prior = off_by(truth, 5, 9, rng, UP)
        particles = ParticleFilter(model, _WIDE, model.default_sigma_m, 9, seed)
        beliefs = [particles.step(image, prior, []) for _ in range(3)]
        misses.append(truth.inverse() @ beliefs[-1].world_from_camera if beliefs[-1] else None)
        particles.close()
    return misses


def speeds(model: Model, camera: Camera, images: list[Image], truth: Trajectory) -> Figures:
    """The filter alone. It weighs scattered particles, and then follows every frame of a video at 30 Hz."""
    rng = np.random.default_rng(0)
    rows = []
    for seed in range(5):
        particles = ParticleFilter(model, camera, model.default_sigma_m, 9, seed)
        particles.step(images[0], truth.pose(0), [])
        scattered = [off_by(truth.pose(0), model.default_sigma_m * rng.random(), 9, rng) for _ in range(2000)]
        watch = Stopwatch()
        particles.weigh(camera.within(PARTICLE_PIXELS).fit(images[0]), scattered)
        rate = 1000 * len(scattered) / watch.lap_ms()
        beliefs = [particles.step(image, None, []) for image in images]
        steps = 1000 * sum(belief is not None for belief in beliefs) / watch.lap_ms()
        errors = [b.world_from_camera.translation - truth.positions[n] for n, b in enumerate(beliefs) if b]
        rows.append({"particles": rate, "steps": steps, "error": np.median(np.linalg.norm(errors, axis=1))})
        particles.close()
    return medians(rows)


def square(data: Path, work: Path) -> None:
    misses = square_starts(_STARTS)
    near = [miss for miss in misses if miss and np.linalg.norm(miss.translation) < 0.5 and miss.angle_deg < 1]
    row = {
        "near": len(near) / len(misses),
        "none": misses.count(None) / len(misses),
        "median": np.median([np.linalg.norm(miss.translation) for miss in near]),
    }
    columns = {
        "within 0.5 m, 1° (%)": ("near", 100, 0),
        "no pose (%)": ("none", 100, 0),
        "median of those (cm)": ("median", 100, 1),
    }
    table("A rendered square (synthetic)", {f"{_STARTS} starts, 5 m and 9° off": row}, columns)
    path = walk([(0, 10, 1.6, 20, 8), (2, 12, 1.6, 35, 8), (4, 12, 1.6, 50, 8)], _FOLLOWED)
    film = Film(places.square(), _WIDE)
    images = [film.image(path.pose(row)) for row in range(_FOLLOWED)]
    table(
        "The filter alone",
        {"square (synthetic)": speeds(square_model(), _WIDE, images, path)},
        _SPEED_COLUMNS,
    )


def fuse_depth(sequence: Path) -> tuple[Floats, Ints]:
    """A truncated signed distance field of the depth images, meshed by surface nets."""
    truth = read_trajectory(sequence / "groundtruth.txt")
    listing = read_table(sequence / "depth.txt")
    depths = [
        np.asarray(cv2.imread(str(sequence / name), cv2.IMREAD_ANYDEPTH)) / 1000 for name in listing.texts(1)
    ]
    poses = [pose @ COLOUR_FROM_DEPTH for time_s in listing.times_s(0) if (pose := truth.at(time_s))]
    rays = lift(DEPTH_CAMERA.rays(pixel_grid(32, 24) * 20.0))
    samples = np.vstack(
        [
            pose.apply(rays * np.minimum(depth[::20, ::20], _MAX_DEPTH_M).reshape(-1, 1))
            for pose, depth in zip(poses, depths, strict=True)
        ]
    )
    low, high = np.percentile(samples, [0.5, 99.5], axis=0) + [[-0.2], [0.2]]
    shape = tuple(((high - low) / _VOXEL_M).astype(int))
    grid = (low + _VOXEL_M * np.indices(shape).reshape(3, -1).T).astype(np.float32)
    sums, counts = np.zeros((2, len(grid)))
    for pose, depth in zip(poses, depths, strict=True):
        x, y, z = pose.inverse().apply(grid).T
        rows = np.flatnonzero((np.abs(x) < 0.54 * z) & (np.abs(y) < 0.4 * z))
        columns, lines = (
            DEPTH_CAMERA.pixels(np.column_stack([x[rows], y[rows]]) / z[rows, None]).round().astype(int).T
        )
        measured = depth[lines, columns]
        used = (measured > 0) & (measured < _MAX_DEPTH_M) & (measured - z[rows] > -_TRUNCATION_M)
        sums[rows[used]] += np.minimum(measured - z[rows], _TRUNCATION_M)[used]
        counts[rows[used]] += 1
    vertices, triangles = _surface_nets(
        np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(shape)
    )
    return low + _VOXEL_M * vertices, triangles


def _surface_nets(field: Floats) -> tuple[Floats, Ints]:
    """One vertex in each cell that the surface crosses, and one quad round each crossed edge."""
    cells = []
    crossings = []
    for axis in range(3):
        step, second, third = np.eye(3, dtype=int)[[axis, (axis + 1) % 3, (axis + 2) % 3]]
        starts = np.argwhere(field[1:-1, 1:-1, 1:-1] * np.roll(field, -1, axis)[1:-1, 1:-1, 1:-1] < 0) + 1
        here, there = field[tuple(starts.T)], field[tuple((starts + step).T)]
        crossings.append(starts + np.outer(here / (here - there), step))
        cells.append(starts[:, None] - np.array([0 * step, second, second + third, third]))
    quads = np.unique(np.vstack(cells).reshape(-1, 3), axis=0, return_inverse=True)[1].reshape(-1, 4)
    vertices = mean_per_group(quads.ravel(), np.repeat(np.vstack(crossings), 4, axis=0))
    return vertices, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def kitchen(data: Path, work: Path) -> None:
    folder = work / "kitchen-mesh"
    query = data / "kitchen-b"
    if not folder.exists():
        trimesh.Trimesh(*fuse_depth(data / "kitchen-a"), process=False).export(work / "kitchen.ply")
        anchorslam("map", "from-mesh", work / "kitchen.ply", "--photos", data / "kitchen-a", "--out", folder)
    truth = read_trajectory(query / "groundtruth.txt")
    rows = {}
    for seed in range(3):
        priors = Trajectory.of(
            (t, off_by(truth.pose(n), 0.3, 8, np.random.default_rng(seed)))
            for n, t in enumerate(truth.times_s)
        )
        priors.write(work / "prior.txt")
        rows[f"`--mesh`, prior {seed + 1}"] = track(
            query, work / "run", "none", "--mesh", folder, "--prior", work / "prior.txt"
        ) | sigma_figures(work / "run", truth)
    anchorslam("localize", query, "--map", folder, "--out", work / "alone.txt")
    rows["`localize`, in the lifted features"] = score(work / "alone.txt", query, "none", "live")
    mesh = read_mesh_of(store := MapStore(folder))
    table(
        f"kitchen-b in a mesh of {len(mesh.triangles):,} triangles, from priors 30 cm and 8° off",
        rows,
        GLOBAL_COLUMNS | {"median sigma (cm)": ("sigma_median_m", 100, 2)},
    )
    model = Model(
        mesh, [view.world_from_camera for view in store.views()], store.manifest.frame.level_from_world[2]
    )
    frames = list(open_recording(query))[:_FOLLOWED]
    camera = frames[0].camera.within(320 * 240)
    row = speeds(model, camera.without_lens(), [camera.undistort(frame.colour()) for frame in frames], truth)
    table("The filter alone", {"kitchen": row}, _SPEED_COLUMNS)


if __name__ == "__main__":
    run_parts(__doc__, {"square": square, "kitchen": kitchen})
