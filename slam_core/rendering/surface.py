"""The surface of a place: a triangle mesh with a colour at each vertex."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from slam_core.arrays import Floats, Ints, Mask, unit
from slam_core.geometry.transforms import Similarity
from slam_core.rendering.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles are anticlockwise as seen from the side that the cameras were on. The default is empty."""

    vertices: Floats = field(default_factory=lambda: np.empty((0, 3)))
    colours: Ints = field(default_factory=lambda: np.empty((0, 3), np.uint8))
    """RGB bytes."""
    triangles: Ints = field(default_factory=lambda: np.empty((0, 3), np.int32))

    def __len__(self) -> int:
        return len(self.triangles)

    @staticmethod
    def join(surfaces: Sequence[Surface]) -> Surface:
        parts = [Surface(), *surfaces]
        starts = np.cumsum([len(part.vertices) for part in parts]).tolist()
        return Surface(
            np.vstack([part.vertices for part in parts]),
            np.vstack([part.colours for part in parts]),
            np.vstack([part.triangles + start for part, start in zip(parts, [0, *starts], strict=False)]),
        )

    def moved(self, new_from_old: Similarity) -> Surface:
        return replace(self, vertices=new_from_old.apply(self.vertices))

    def with_triangles(self, rows: Ints | Mask) -> Surface:
        """Only these triangles, and the vertices that they use."""
        triangles = self.triangles[rows]
        used = np.zeros(len(self.vertices), bool)
        used[triangles] = True
        numbers = np.cumsum(used, dtype=np.int32) - 1
        return Surface(self.vertices[used], self.colours[used], numbers[triangles])

    @property
    def mesh(self) -> Mesh:
        """The surface as `Renderer` takes it."""
        return Mesh.untextured(self.vertices, self.triangles, self.colours[:, ::-1] / 255)

    def hit(self, origin: Floats, direction: Floats) -> tuple[Floats, Floats] | None:
        """Where a ray first meets the surface, and the normal there, facing the ray. None if it misses."""
        offsets = self.vertices - origin
        is_left = offsets @ np.linalg.svd(direction[None])[2][1:].T < 0  # Of two planes that hold the ray.
        codes = (is_left @ (1, 2) + ~is_left @ (4, 8))[self.triangles]
        straddling = self.triangles[(codes[:, 0] | codes[:, 1] | codes[:, 2]) == 15]
        a, b, c = offsets[straddling].transpose(1, 0, 2)
        # The corners' weights are those of `rasterizing.py`, and their sum is the inverse distance.
        sides = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        volumes = (a * sides[:, 0]).sum(axis=1)
        weights = sides @ direction / np.where(volumes == 0, np.inf, volumes)[:, None]
        nearness = weights.sum(axis=1)
        met = np.flatnonzero((weights.min(axis=1) >= -1e-9 * nearness) & (nearness > 0))
        if not len(met):
            return None
        first = met[nearness[met].argmax()]
        normal = unit(sides[first].sum(axis=0))
        return origin + direction / nearness[first], -np.sign(normal @ direction) * normal
