"""Reading a sequence's frames and camera, and writing poses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Intrinsics(NamedTuple):
    width: int
    height: int
    matrix: Array
    distortion: Array
    """k1, k2, p1, p2, k3."""


def read_frames(folder: Path) -> list[tuple[float, Path]]:
    """The time and the file of each frame of a TUM, EuRoC or KITTI folder."""
    if (folder / "rgb.txt").exists():
        rows = [line.split() for line in (folder / "rgb.txt").read_text().splitlines() if line[0] != "#"]
        return [(float(stamp), folder / name) for stamp, name in rows]
    if (folder / "mav0").exists():
        return [(int(path.stem) / 1e9, path) for path in sorted(folder.glob("mav0/cam0/data/*"))]
    return list(zip(np.loadtxt(folder / "times.txt").tolist(), sorted(folder.glob("image_0/*")), strict=True))


def read_image(path: Path, flags: int = cv2.IMREAD_GRAYSCALE) -> Array:
    return np.asarray(cv2.imread(str(path), flags))


def read_intrinsics(folder: Path) -> Intrinsics:
    storage = cv2.FileStorage(str(folder / "camera.yaml"), cv2.FILE_STORAGE_READ)
    width, height = (int(storage.getNode(key).real()) for key in ("image_width", "image_height"))
    distortion = storage.getNode("distortion_coefficients").mat().ravel()
    return Intrinsics(width, height, storage.getNode("camera_matrix").mat(), distortion)


def write_poses(path: Path, rows: Sequence[Sequence[float]] | Array) -> None:
    """Rows of time, position and quaternion."""
    np.savetxt(path, rows, fmt="%.6f")
