import numpy as np

from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer

SMALL = Camera.centred(64, 48, 50.0)


def plain(colour):
    return np.full((2, 2, 3), colour, np.uint8)


def test_the_renderer_has_exact_depth_also_for_triangles_behind_the_camera():
    floor = Mesh.quad((-50, 1, -50), (100, 0, 0), (0, 0, 100), plain(200))
    wall = Mesh.quad((0, -1, 2), (1, 0, 0), (0, 1, 0), plain(90))
    (image,), (inverse_depths,) = Renderer(Mesh.join([floor, wall])).render(SMALL, [Rigid()])
    assert np.allclose(inverse_depths[30:, 5], (np.arange(30, 48) - 23.5) / 50)
    assert (
        inverse_depths[20, 40] == 0.5
        and image[20, 40, 0] == 90
        and image[40, 5, 0] == 200
        and inverse_depths[5, 5] == 0
    )
