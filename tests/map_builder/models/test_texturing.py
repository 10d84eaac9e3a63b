import numpy as np

from map_builder.models.settings import MeshMapSettings
from map_builder.models.texturing import project_photos
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT

SMALL = Camera.centred(64, 48, 50.0)


def plain(colour):
    return np.full((2, 2, 3), colour, np.uint8)


def test_photos_do_not_paint_what_they_cannot_see():
    bare = Mesh.join(
        [
            Mesh.quad((-2, -2, 4), (4, 0, 0), (0, 4, 0), plain(0)),
            Mesh.quad((-0.4, -0.4, 2), (0.8, 0, 0), (0, 0.8, 0), plain(0)),
        ]
    )
    painted = project_photos(
        bare, [(np.full((48, 64, 3), 99, np.uint8), SMALL, Rigid())], MeshMapSettings(), SILENT
    )
    centres = painted.vertices[painted.triangles].mean(axis=1)
    assert (centres[:, 2] < 3).any() and np.abs(centres[centres[:, 2] > 3, :2]).max(axis=1).min() > 0.7
