"""A textured model at two levels of detail: one to weigh particles by, and one to align with."""

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.simplifying import simplified

_PROBE = Camera.centred(48, 36, 38.0)  # Its renderings measure the typical viewing distance.
_DETAIL_PER_DEPTH = 0.06  # The rough mesh's resolution over that distance: five of a particle's pixels.
_SIGMA_PER_DEPTH = 0.17  # The default sigma of a prior's position, over that distance.
_FEW_TRIANGLES = 5000  # A mesh with no more is not simplified.


class Model:
    def __init__(self, mesh: Mesh, views: list[Rigid], up: Floats) -> None:
        """`views` are typical camera poses, from which the model's viewing distance is measured."""
        self.up = up
        self.fine = Renderer(mesh)
        self.sample_view = views[0]
        depth = typical_depth(self.fine.render(_PROBE, views[:: len(views) // 50 + 1])[1])
        self.default_sigma_m = _SIGMA_PER_DEPTH * depth
        """The sigma of a prior's position if the user gives none: metres in a square, less in a room."""
        self.rough = self.fine
        if depth and len(mesh.triangles) > _FEW_TRIANGLES:
            fewer = simplified(mesh, _DETAIL_PER_DEPTH * depth)
            if 0 < len(fewer.triangles) < len(mesh.triangles) / 2:
                self.rough = Renderer(fewer)


def typical_depth(inverse_depths: Floats) -> float:
    """The 60th percentile of the depths in renderings. Zero if they show only sky."""
    return float(1 / np.percentile(inverse_depths[inverse_depths > 0], 40)) if inverse_depths.any() else 0.0
