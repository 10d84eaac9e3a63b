"""A view's picture and depth: what the stages of the surface pass on, and keep on disk between them."""

from __future__ import annotations

import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask, pixel_grid
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid

_SLOPE_PX = 4
_MAX_SLANT = 4.0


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
    is_measured: Mask
    """Where the depth is a sensor's."""
    inverse_depths: Floats
    """Float32, and 0 where the depth is unknown."""
    weights: Floats
    """Float32: how much each depth counts in the fusion. 1 is a match between pictures."""

    @property
    def rays(self) -> Floats:
        """(height, width, 3): each pixel's point at depth 1."""
        return _rays(self.camera)

    @property
    def slants(self) -> Floats:
        """How far each ray runs in depth for a unit across its surface: 1 head-on, and more at a flat angle.

        Each slope is the lesser of those to either side, so that an object's outline does not count as one.
        """
        own = self.inverse_depths
        padded = np.pad(own, _SLOPE_PX, "edge")
        inner = slice(_SLOPE_PX, -_SLOPE_PX)
        before, after = slice(None, -2 * _SLOPE_PX), slice(2 * _SLOPE_PX, None)
        across = np.minimum(np.abs(padded[inner, before] - own), np.abs(padded[inner, after] - own))
        down = np.minimum(np.abs(padded[before, inner] - own), np.abs(padded[after, inner] - own))
        tangents = cv2.magnitude(across, down) * (self.camera.focal_px / _SLOPE_PX) / np.maximum(own, 1e-12)
        return np.asarray(np.clip(tangents, 1, _MAX_SLANT))

    def points_in_camera(self, stride: int = 1) -> Floats:
        """Of the known depths in every `stride`-th row and column."""
        inverse_depths = self.inverse_depths[::stride, ::stride]
        rows, columns = np.nonzero(inverse_depths)
        rays = lift(self.camera.rays(stride * np.column_stack([columns, rows])))
        return np.asarray(rays / inverse_depths[rows, columns, None])

    def with_estimates(self, inverse_depths: Floats, weights: Floats) -> DepthMap:
        """The view with these depths, wherever it has none from a sensor."""
        return replace(
            self,
            inverse_depths=np.where(self.is_measured, self.inverse_depths, inverse_depths).astype(np.float32),
            weights=np.where(self.is_measured, self.weights, weights).astype(np.float32),
        )

    def projection_into(self, other: DepthMap) -> tuple[Floats, Floats]:
        """H and e: the pixel p at inverse depth d is the other view's homogeneous pixel H p + d e."""
        pose = other.world_from_camera.inverse() @ self.world_from_camera
        matrix = other.camera.matrix
        return matrix @ pose.rotation @ np.linalg.inv(self.camera.matrix), matrix @ pose.translation

    def picture(self) -> Image:
        return np.asarray(cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_COLOR))


class DepthMaps:
    """Depth maps by their views' numbers, in a folder. So memory does not grow with the number of views."""

    def __init__(self, scratch: Path, numbered: Iterable[tuple[int, DepthMap]]) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._numbers = set[int]()
        for number, depth_map in numbered:
            (self._folder / str(number)).write_bytes(pickle.dumps(depth_map, pickle.HIGHEST_PROTOCOL))
            self._numbers.add(number)

    def replaced(self, depth_maps: Iterable[DepthMap]) -> DepthMaps:
        """Others for the same views, in order. They may be computed from these, which are then deleted."""
        others = DepthMaps(self._folder.parent, zip(self, depth_maps, strict=True))
        shutil.rmtree(self._folder)
        return others

    def __getitem__(self, number: int) -> DepthMap:
        depth_map: DepthMap = pickle.loads((self._folder / str(number)).read_bytes())
        return depth_map

    def __contains__(self, number: object) -> bool:
        return number in self._numbers

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._numbers))

    def __len__(self) -> int:
        return len(self._numbers)


@lru_cache(maxsize=8)
def _rays(camera: Camera) -> Floats:
    rays = lift(camera.rays(pixel_grid(camera.width, camera.height)))
    return rays.reshape(camera.height, camera.width, 3).astype(np.float32)
