"""Harder versions of a recording, of a path and of a scene, for tests and benchmarks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import av
import cv2
import numpy as np

from slam_core.arrays import Floats, Image, pixel_grid, unit
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.storage.files import make_folder
from slam_io.calibration.files import write_calibration
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording

Alter = Callable[[int, Image], Image]
"""Gives a frame's new picture from its row and its old one."""

_LAMPS_M = 3.0  # The radius of the sphere that the light pattern lies on.
_LAMP_WAVES_PER_M = 18.0  # The standard deviation of its sine waves' frequencies, in radians a metre.


def zoomed(image: Image, factor: float) -> Image:
    """The middle of the picture, enlarged by `factor` to the same size, as a digital zoom gives it."""
    height, width = image.shape[:2]
    shift = (1 - factor) * np.array([[width - 1], [height - 1]]) / 2
    return cv2.warpAffine(image, np.hstack([factor * np.eye(2), shift]), (width, height))


def altered(
    sequence: Path,
    folder: Path,
    alter: Alter | None = None,
    order: Sequence[int] | None = None,
    retime: bool = False,
) -> Path:
    """A copy of a sequence with other pictures, or with some of its frames in another `order`.

    With `retime` the frames follow each other at the original rate, and else keep their times.
    """
    frames = list(open_recording(sequence))
    truth = read_trajectory(sequence / "groundtruth.txt")
    rows = np.arange(len(frames)) if order is None else np.array(order)
    times_s = np.array([frame.time_s for frame in frames])
    times_s = np.arange(len(rows)) * np.median(np.diff(times_s)) if retime else times_s[rows]
    make_folder(folder / "rgb")
    for row in np.unique(rows).tolist():
        image = alter(row, frames[row].colour()) if alter else frames[row].colour()
        cv2.imwrite(str(folder / "rgb" / f"{row:06d}.jpg"), image)
    write_calibration(folder / "camera.yaml", frames[0].camera.resized(image.shape[1], image.shape[0]))
    (folder / "rgb.txt").write_text(
        "".join(f"{time_s:.6f} rgb/{row:06d}.jpg\n" for time_s, row in zip(times_s, rows, strict=True))
    )
    replace(truth[rows], times_s=times_s).write(folder / "groundtruth.txt")
    return folder


def by_lamplight(image: Image, camera: Camera, world_from_camera: Rigid, seed: int) -> Image:
    """A picture in other light: dim and grainy, with pools of light and their shadows' hard edges.

    The pools lie on a sphere round the world's origin, so they stay put while the camera moves inside it.
    """
    coarse = camera.within(160 * 120)
    centre = world_from_camera.translation
    rays = coarse.rays(pixel_grid(coarse.width, coarse.height).astype(float))
    directions = unit(np.column_stack([rays, np.ones(len(rays))]) @ world_from_camera.rotation.T)
    along = directions @ centre
    points = centre + directions * (np.sqrt(along**2 + _LAMPS_M**2 - centre @ centre) - along)[:, None]
    waves = np.random.default_rng(0).normal(0, _LAMP_WAVES_PER_M, (3, 24))
    lamps = np.sin(points @ waves + np.arange(24)).sum(axis=1).reshape(coarse.height, coarse.width)
    lit = cv2.resize(lamps, image.shape[1::-1], interpolation=cv2.INTER_CUBIC) > 0
    rng = np.random.default_rng(seed)
    light = cv2.GaussianBlur(np.where(lit, 0.6, 0.35), (0, 0), 1.5)
    grey = (cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) / 255) ** 1.4 * light
    return np.asarray(np.clip(255 * grey + rng.normal(0, 3, grey.shape), 0, 255), np.uint8)


def as_phone_video(
    sequence: Path, path: Path, quarter_turns: int = 1, codec: str = "libx264", pixels: str = "yuv420p"
) -> Path:
    """Encode a sequence as a phone would.

    Stored on its side with rotation metadata, and at a variable rate: every seventh frame is left out.
    """
    frames = list(open_recording(sequence))
    tick = Fraction(1, 90_000)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(
            codec, rate=30, options={"crf": "18", "preset": "veryfast", "x265-params": "log-level=none"}
        )
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width = np.rot90(frames[0].grey(), quarter_turns).shape
        stream.pix_fmt = pixels
        stream.time_base = tick
        stream.codec_context.time_base = tick
        stream.set_display_rotation(90 * quarter_turns)
        for frame in (frame for number, frame in enumerate(frames) if number % 7 != 5):
            picture = av.VideoFrame.from_ndarray(
                np.ascontiguousarray(np.rot90(frame.colour(), -quarter_turns)), "bgr24"
            )
            picture.pts = round(frame.time_s / tick)
            picture.time_base = tick
            container.mux(stream.encode(picture))
        container.mux(stream.encode(None))
    return path


def drifting(truth: Trajectory, scale_error: float = 0.03, turn_deg_per_m: float = 1.0) -> Trajectory:
    """Odometry that starts in an arbitrary frame, and drifts in proportion to the distance travelled."""
    poses = [Rigid(rotation_exp(np.array([0.4, -1.1, 0.7])), np.array([3.0, -2.0, 5.0]))]
    axis = unit(np.array([0.2, 1.0, 0.3]))
    for before, after in pairwise(map(truth.pose, range(len(truth)))):
        step = before.inverse() @ after
        error = rotation_exp(axis * np.radians(turn_deg_per_m) * np.linalg.norm(step.translation))
        poses.append(poses[-1] @ Rigid(step.rotation @ error, (1 + scale_error) * step.translation))
    return Trajectory.of(zip(truth.times_s.tolist(), poses, strict=True))


def off_by(
    pose: Rigid, metres: float, degrees: float, rng: np.random.Generator, up: Floats | None = None
) -> Rigid:
    """Disturb a pose by exactly this distance and angle, in random directions.

    Given `up`, the errors are mostly horizontal and in heading, like those of GPS and a compass.
    """
    shift, turn = rng.normal(size=(2, 3))
    if up is not None:
        shift = shift - 0.8 * up * (shift @ up)
        turn = 0.4 * turn + up * np.sign(turn @ up)
    return Rigid(
        rotation_exp(unit(turn) * np.radians(degrees)) @ pose.rotation,
        pose.translation + metres * unit(shift),
    )


def relit(image: Image, rng: np.random.Generator) -> Image:
    """A picture as at another time of day: other colour, exposure and contrast, and patches of shade."""
    patches = rng.uniform(0.6, 1.1, (3, 4))
    shade = cv2.resize(patches, image.shape[1::-1], interpolation=cv2.INTER_CUBIC)[..., None]
    return np.asarray(
        np.clip(255 * (image / 255) ** rng.uniform(0.7, 1.5) * shade * rng.uniform(0.7, 1.1, 3), 0, 255),
        np.uint8,
    )
