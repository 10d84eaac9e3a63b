import numpy as np
import pytest

from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer


def test_the_nearest_surface_shows_with_its_colour_and_exact_depth():
    near = Mesh.quad((0, -9, 2), (9, 0, 0), (0, 18, 0), np.full((4, 4, 3), (10, 120, 250), np.uint8))
    far = Mesh.quad((-9, 0, 4), (18, 0, 0), (0, 9, 0), np.full((4, 4, 3), 77, np.uint8))
    renderer = Renderer(Mesh.join([near, far]))
    (image,), (inverse_depths,) = renderer.render(Camera.centred(32, 32, 32.0), [Rigid()])
    sky_far_near = ([4, 24, 24], [4, 4, 24])
    assert image[sky_far_near].tolist() == [[0, 0, 0], [77, 77, 77], [10, 120, 250]]
    assert inverse_depths[sky_far_near] == pytest.approx([0, 1 / 4, 1 / 2])
