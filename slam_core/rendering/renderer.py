"""Rendering batches of views of one mesh, with no display and no GPU."""

from collections.abc import Sequence

import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.rendering.clusters import Clusters
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.rasterizing import Raster
from slam_core.rendering.shading import Surfaces


class Renderer:
    """Renders one mesh in software. Safe to share between threads."""

    def __init__(self, mesh: Mesh) -> None:
        self._clusters = Clusters.of(mesh)
        self._surfaces = Surfaces(mesh, self._clusters.order)

    def render(self, camera: Camera, poses: Sequence[Rigid]) -> tuple[Image, Floats]:
        """BGR images and inverse depths, one per world-from-camera pose, without lens distortion.

        Both are zero where a pixel shows no triangle.
        """
        rotations, centres = stack(poses)
        images = np.zeros((len(poses), camera.height, camera.width, 3), np.uint8)
        inverse_depths = np.zeros(images.shape[:3], np.float32)
        raster = Raster(self._clusters, camera)
        for view, projection in enumerate(camera.matrix @ rotations.transpose(0, 2, 1)):
            raster.draw(projection, centres[view], inverse_depths[view])
            self._surfaces.shade(raster, inverse_depths[view], images[view])
        return images, inverse_depths
