"""A view's picture and depth: what the stages of the surface pass on, and keep on disk between them."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask, pixel_grid
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid


@dataclass(frozen=True, eq=False)
class DepthMap:
    camera: Camera
    """A pinhole, at the size of all the arrays but `jpeg`."""
    world_from_camera: Rigid
    image: Image
    """BGR."""
    jpeg: bytes
    """The picture at a larger size, to colour the surface with."""
    usable: Mask
    """False where the picture is masked, or shows the sky."""
    inverse_depths: Floats
    """Float32, and 0 where the depth is unknown."""
    weights: Floats
    """Float32: how much each depth counts in the fusion. 1 is a match between pictures."""

    @property
    def rays(self) -> Floats:
        """(height, width, 3): each pixel's point at depth 1."""
        return _rays(self.camera.width, self.camera.height) @ np.linalg.inv(self.camera.matrix).T.astype("f4")

    def points_in_camera(self, stride: int = 1) -> Floats:
        """Of the known depths in every `stride`-th row and column."""
        inverse_depths = self.inverse_depths[::stride, ::stride]
        rows, columns = np.nonzero(inverse_depths)
        rays = lift(self.camera.rays(stride * np.column_stack([columns, rows])))
        return np.asarray(rays / inverse_depths[rows, columns, None])

    def picture(self) -> Image:
        return np.asarray(cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_COLOR))


class DepthMaps:
    """Depth maps by their views' numbers, in a folder. So memory does not grow with the number of views."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self._folder = folder
        self._numbers = set[int]()

    def __setitem__(self, number: int, depth_map: DepthMap) -> None:
        (self._folder / str(number)).write_bytes(pickle.dumps(depth_map))
        self._numbers.add(number)

    def __getitem__(self, number: int) -> DepthMap:
        depth_map: DepthMap = pickle.loads((self._folder / str(number)).read_bytes())
        return depth_map

    def __contains__(self, number: int) -> bool:
        return number in self._numbers

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._numbers))

    def __len__(self) -> int:
        return len(self._numbers)


@cache
def _rays(width: int, height: int) -> Floats:
    return lift(pixel_grid(width, height)).reshape(height, width, 3).astype(np.float32)
