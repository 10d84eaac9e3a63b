"""A triangle mesh with textures, vertex colours or both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, Image, Ints


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles with vertex colours and textures."""

    vertices: Floats
    triangles: Ints
    colours: Floats
    """BGR from 0 to 1 at each vertex. They multiply the texture."""
    uvs: Floats
    """(triangles, 3, 2), with v down the texture. Textures repeat."""
    materials: Ints
    """Each triangle's index into `textures`."""
    textures: list[Image]

    @staticmethod
    def untextured(vertices: Floats, triangles: Ints, colours: Floats | None = None) -> Mesh:
        colours = np.ones((len(vertices), 3)) if colours is None else colours
        count = len(triangles)
        white = np.full((1, 1, 3), 255, np.uint8)
        return Mesh(vertices, triangles, colours, np.zeros((count, 3, 2)), np.zeros(count, int), [white])

    @staticmethod
    def quad(corner: Sequence[float], across: Sequence[float], down: Sequence[float], texture: Image) -> Mesh:
        """A textured parallelogram. `corner` is where the texture's top left goes."""
        uvs = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
        triangles = np.array([[0, 2, 1], [0, 3, 2]])
        vertices = np.array(corner) + uvs @ np.array([across, down], float)
        return Mesh(vertices, triangles, np.ones((4, 3)), uvs[triangles], np.zeros(2, int), [texture])

    @staticmethod
    def join(meshes: Sequence[Mesh]) -> Mesh:
        textures = list({id(texture): texture for mesh in meshes for texture in mesh.textures}.values())
        numbers = {id(texture): number for number, texture in enumerate(textures)}
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes[:-1])])
        return Mesh(
            np.vstack([mesh.vertices for mesh in meshes]),
            np.vstack([mesh.triangles + start for mesh, start in zip(meshes, starts, strict=True)]),
            np.vstack([mesh.colours for mesh in meshes]),
            np.vstack([mesh.uvs for mesh in meshes]),
            np.concatenate(
                [np.array([numbers[id(t)] for t in mesh.textures])[mesh.materials] for mesh in meshes]
            ),
            textures,
        )

    @property
    def normals(self) -> Floats:
        """The triangles' normals. Each is as long as twice the triangle's area."""
        a, b, c = self.vertices[self.triangles].transpose(1, 0, 2)
        return np.asarray(np.cross(b - a, c - a))
