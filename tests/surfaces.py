"""Surfaces and depth maps whose geometry is known exactly."""

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from slam_core.arrays import pixel_grid
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.surfaces import Tile, write_surface
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.surface import Surface
from tests.support import SEED

SMALL = Camera.centred(160, 120, 140.0)
UP = np.array([0.0, -1, 0])
POSES = [
    Rigid(translation=np.array([x, y, 0.0])) for x, y in ((0, 0), (-0.3, 0), (0.3, 0), (0, -0.25), (0, 0.25))
]


def sheet(corner, across, down, colour=(200, 30, 60), side=9):
    """A parallelogram of `side` by `side` vertices. From its front, `across` runs right and `down` down."""
    vertices = corner + pixel_grid(side, side) / (side - 1) @ np.array([across, down], float)
    firsts = pixel_grid(side - 1, side - 1) @ (1, side)
    triangles = (firsts[:, None] + [0, side, 1, 1, side, side + 1]).reshape(-1, 3)
    return Surface(vertices, np.tile(np.uint8(colour), (len(vertices), 1)), triangles)


def give_surface(folder, *surfaces):
    """Replace a map by one that has these as its tiles."""
    store = MapStore(folder)
    with writing_map(folder) as writer:
        for name in store.manifest.files:
            writer.copy(store, name)
        write_surface(writer, [Tile.of(surface, 0.001) for surface in surfaces])
        writer.finish(store.manifest)
    return MapStore(folder)


def speckled(side=256):
    """A dark, reddish texture with detail everywhere."""
    noise = np.random.default_rng(SEED).integers(0, (110, 160, 255), (side // 3, side // 3, 3), np.uint8)
    return cv2.resize(noise, (side, side), interpolation=cv2.INTER_CUBIC)


def wall(texture, depth=3.0, side=5.0):
    return Mesh.quad((-side / 2, -side / 2, depth), (side, 0, 0), (0, side, 0), texture)


def true_depth_maps(mesh, poses=POSES, background=0):
    """What the views see, with exact depths that do not count as a sensor's."""
    depth_maps = []
    for pose, image, inverse_depths in zip(poses, *Renderer(mesh).render(SMALL, poses), strict=True):
        image[inverse_depths == 0] = background
        usable = np.ones(inverse_depths.shape, bool)
        jpeg = cv2.imencode(".jpg", image)[1].tobytes()
        depth_maps.append(
            DepthMap(SMALL, pose, image, jpeg, usable, ~usable, inverse_depths, usable.astype("f4"))
        )
    return depth_maps
