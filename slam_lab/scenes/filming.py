"""Filming a rendered place: camera paths, and recordings with exact ground truth."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from scipy.interpolate import CubicSpline

from slam_core.arrays import Floats, Image, pixel_grid
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, facing
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS
from slam_core.storage.files import make_folder, write_text
from slam_io.calibration.files import write_calibration

VGA = Camera.centred(640, 480, 500.0)
_SKY_BGR = (235, 205, 175)
_NOISE_LEVELS = 1.5  # The sensor noise's standard deviation, in grey levels.


def standing(
    position: Sequence[float] | Floats, heading_deg: float, pitch_deg: float = 0.0, roll_deg: float = 0.0
) -> Rigid:
    """A camera's pose in a world with z up and north along y."""
    return Rigid(facing(heading_deg, pitch_deg, roll_deg), np.array(position, float))


def walk(waypoints: Sequence[Sequence[float]], frames: int, fps: float = 30.0) -> Trajectory:
    """A smooth path through rows of x, y, z, heading and pitch, evenly spaced in time."""
    spline = CubicSpline(np.linspace(0, frames - 1, len(waypoints)), waypoints, bc_type="natural")
    return Trajectory.of(
        (n / fps, standing(row[:3], *row[3:])) for n, row in enumerate(spline(np.arange(frames)))
    )


class Film:
    """A mesh as a real camera would show it: through its lens, under a sky, with sensor noise."""

    def __init__(self, mesh: Mesh, camera: Camera = VGA) -> None:
        self.camera = camera
        self._renderer = Renderer(mesh)
        self._pinhole = camera.without_lens()
        self._lens = None
        shape = (camera.height, camera.width)
        if not camera.is_pinhole:
            rays = camera.rays(pixel_grid(camera.width, camera.height))
            width, height = (2 * np.abs(rays).max(axis=0) * camera.focal_px).astype(int) + 4
            self._pinhole = Camera.centred(int(width), int(height), camera.focal_px)
            self._lens = self._pinhole.pixels(rays).reshape(*shape, 2).astype(np.float32)
        noise = np.random.default_rng(0).normal(0, _NOISE_LEVELS, (2 * shape[0], 2 * shape[1], 1))
        self._noise = noise.astype(np.float32)

    def image(self, pose: Rigid) -> Image:
        (image,), (inverse_depths,) = self._renderer.render(self._pinhole, [pose])
        image[inverse_depths == 0] = _SKY_BGR
        image = cv2.GaussianBlur(image, (3, 3), 0.7)
        if self._lens is not None:
            image = cv2.remap(image, self._lens[..., 0], self._lens[..., 1], cv2.INTER_LINEAR)
        height, width = image.shape[:2]
        # The pose seeds the choice of a window of the noise, so the same pose always gives the same image.
        top, left = np.random.default_rng(pose.matrix.view(np.uint32).ravel()).integers((height, width))
        return np.asarray(
            np.clip(image + self._noise[top : top + height, left : left + width] + 0.5, 0, 255), np.uint8
        )

    def record(self, folder: Path, path: Trajectory, progress: Progress = SILENT) -> Path:
        """Write a folder in the TUM layout, with `camera.yaml` and `groundtruth.txt`."""
        make_folder(folder / "rgb")

        def render(row: int) -> str:
            name = f"rgb/{row:06d}.jpg"
            cv2.imencode(".jpg", self.image(path.pose(row)))[1].tofile(folder / name)
            return f"{path.times_s[row]:.6f} {name}\n"

        rows = list(
            progress.over(THREADS.map(render, range(len(path))), f"Rendering {folder.name}", len(path))
        )
        write_calibration(folder / "camera.yaml", self.camera)
        path.write(folder / "groundtruth.txt")
        write_text(folder / "rgb.txt", "".join(rows))
        return folder


def room_survey(frames: int = 48) -> Trajectory:
    """A path along the northern half of the room, as someone who maps it would walk."""
    waypoints = [
        (-1.6, -1.0, 1.5, -55, -8),
        (-0.8, -0.4, 1.7, -15, -14),
        (0.2, -1.0, 1.3, 15, -6),
        (0.9, -0.3, 1.6, 55, -14),
        (0.6, -1.2, 1.5, 95, -8),
    ]
    return walk(waypoints, frames, fps=4.0)


def room_visit() -> Trajectory:
    """Another path through the same half, of 8 s."""
    waypoints = [
        (-1.0, -1.3, 1.4, -8, -10),
        (-0.3, -0.8, 1.55, 2, -14),
        (0.6, -0.7, 1.35, -12, -12),
        (1.0, -1.1, 1.5, 12, -10),
        (0.2, -1.3, 1.6, 38, -12),
    ]
    return walk(waypoints, 240)
