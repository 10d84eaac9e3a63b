from dataclasses import replace

import cv2
import numpy as np
import trimesh

from slam_client.engines.mesh.model import Model
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer

SMALL = Camera.centred(64, 48, 50.0)


def test_a_wall_of_many_triangles_looks_like_one_of_two_and_so_does_its_rough_version():
    picture = cv2.resize(np.random.default_rng(0).integers(0, 255, (12, 12, 3), np.uint8), (128, 128))
    wall = Mesh.quad((-3, -3, 3), (6, 0, 0), (0, 6, 0), picture)
    vertices, triangles = trimesh.remesh.subdivide_to_size(wall.vertices, wall.triangles, 0.1)
    dense = replace(
        Mesh.untextured(vertices, triangles), uvs=(vertices[triangles, :2] + 3) / 6, textures=[picture]
    )
    poses = [Rigid(rotation_exp(np.array([0.1, turn, 0.3])), np.array([0.2, 0, 0.5])) for turn in (-0.2, 0.2)]
    model = Model(dense, poses, np.array([0, -1.0, 0]))
    wanted = Renderer(wall).render(SMALL, poses)
    assert model.rough is not model.fine
    for renderer in (model.fine, model.rough):
        images, inverse_depths = renderer.render(SMALL, poses)
        assert np.allclose(inverse_depths, wanted[1], atol=1e-5)
        assert np.abs(images - wanted[0].astype(int)).mean() < 0.1
