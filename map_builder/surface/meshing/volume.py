"""A truncated signed distance field over one tile (Curless and Levoy 1996), kept only near the surface."""

from dataclasses import dataclass

import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.meshing.settings import MeshingSettings
from slam_core.arrays import Floats, Ints
from slam_core.runtime.jit import compiled

BLOCK = 8  # Voxels along a block's side. Memory is taken block by block.
SIDE = 20 * BLOCK  # Voxels along a tile's side. With every block in use, that is 33 MB.
_IN_BLOCK = np.indices((BLOCK,) * 3).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class Field:
    """The voxels that have a signed distance. It is positive in free space, and 1 at the truncation."""

    voxels: Ints
    distances: Floats


class Volume:
    """Voxel (i, j, k) lies at `corner + voxel * (i, j, k)` in the world."""

    def __init__(self, corner: Floats, voxel: float, blocks: Ints, settings: MeshingSettings) -> None:
        self._corner = corner
        self._voxel = voxel
        self._settings = settings
        self._starts = BLOCK * blocks
        self._sums = np.zeros((len(blocks), BLOCK**3), np.float32)
        self._weights = np.zeros_like(self._sums)

    def integrate(self, depth_map: DepthMap, reach: float) -> None:
        """Add a depth map's evidence to the voxels up to this depth from its camera."""
        camera = depth_map.camera
        pose = depth_map.world_from_camera
        projection = camera.matrix @ pose.rotation.T  # From offsets in voxels to homogeneous pixels.
        starts = (self._starts + (self._corner - pose.translation) / self._voxel) @ projection.T
        centres = starts + projection @ np.full(3, BLOCK / 2)
        borders = np.array([[1, 0, 0], [-1, 0, camera.width], [0, 1, 0], [0, -1, camera.height]])
        radii = np.linalg.norm(borders @ projection, axis=1) * BLOCK
        is_in_view = (centres @ borders.T > -radii).all(axis=1) & (
            centres[:, 2] < reach / self._voxel + BLOCK
        )
        _integrate(
            np.flatnonzero(is_in_view),
            reach / self._voxel,
            np.ascontiguousarray(starts, np.float32),
            np.ascontiguousarray(_IN_BLOCK @ projection.T, np.float32),
            depth_map.inverse_depths * np.float32(self._voxel),
            depth_map.weights,
            self._settings.truncation_voxels * depth_map.slants,
            self._settings.free_space_weight,
            self._sums,
            self._weights,
        )

    def field(self, min_weight: float) -> Field:
        blocks, places = np.nonzero((self._weights >= min_weight) & (self._sums < self._weights))
        distances = self._sums[blocks, places] / self._weights[blocks, places]
        return Field(self._starts[blocks] + _IN_BLOCK[places], distances)


@compiled
def _integrate(
    in_view: Ints,
    reach: float,
    starts: Floats,
    offsets: Floats,
    inverse_depths: Floats,
    depth_weights: Floats,
    truncations: Floats,
    free_space_weight: float,
    sums: Floats,
    weights: Floats,
) -> None:
    """Add one depth map to the running weighted sums. All lengths are in voxels."""
    height, width = inverse_depths.shape
    for block in in_view:
        for place in range(len(offsets)):
            depth = starts[block, 2] + offsets[place, 2]
            x = (starts[block, 0] + offsets[place, 0]) / depth + 0.5
            y = (starts[block, 1] + offsets[place, 1]) / depth + 0.5
            if not (0 < depth < reach and 0 <= x < width and 0 <= y < height):
                continue
            row, column = int(y), int(x)
            if inverse_depths[row, column] == 0:
                continue
            distance = (1 / inverse_depths[row, column] - depth) / truncations[row, column]
            if distance > -1:
                weight = depth_weights[row, column] * (1.0 if distance < 1 else free_space_weight)
                sums[block, place] += weight * min(distance, 1.0)
                weights[block, place] += weight
