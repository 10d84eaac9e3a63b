"""A textured model at two levels of detail: one to weigh particles by, and one to align with."""

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.simplifying import simplified

_PROBE = Camera.centred(48, 36, 38.0)
_DETAIL_PER_DEPTH = 0.06  # About five of a particle's pixels.
_SIGMA_PER_DEPTH = 0.17
_FEW_TRIANGLES = 5000


class Model:
    def __init__(self, mesh: Mesh, views: list[Rigid], up: Floats) -> None:
        """`views` are places from which people would look at it."""
        self.up, self.fine, self.sample_view = up, Renderer(mesh), views[0]
        depth = typical_depth(self.fine.render(_PROBE, views[:: len(views) // 50 + 1])[1])
        self.default_sigma_m = _SIGMA_PER_DEPTH * depth
        """How far off a prior may be, unless we are told: metres in a square, less in a room."""
        self.rough = self.fine
        if depth and len(mesh.triangles) > _FEW_TRIANGLES:
            fewer = simplified(mesh, _DETAIL_PER_DEPTH * depth)
            if 0 < len(fewer.triangles) < len(mesh.triangles) / 2:
                self.rough = Renderer(fewer)


def typical_depth(inverse_depths: Floats) -> float:
    """A typical depth of renderings. Zero if they show only sky."""
    return float(1 / np.percentile(inverse_depths[inverse_depths > 0], 40)) if inverse_depths.any() else 0.0
