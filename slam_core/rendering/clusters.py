"""A mesh cut into clusters of nearby triangles, so that a view costs only as much as it shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Ints
from slam_core.rendering.mesh import Mesh

SIZE = 128


class Clusters(NamedTuple):
    """A mesh in groups of nearby triangles, for culling.

    Cluster n has the triangles from n times `SIZE` on, and vertices of its own.
    """

    order: Ints
    """Which of the mesh's triangles each is."""
    triangles: Ints
    """Corners are counted from the cluster's first vertex."""
    vertices: Floats
    first_vertices: Ints
    """With one more entry for the end."""
    centres: Floats
    radii: Floats

    @staticmethod
    def of(mesh: Mesh) -> Clusters:
        order = np.asarray(KDTree(mesh.vertices[mesh.triangles].mean(axis=1)).indices)
        numbers = np.arange(len(order)) // SIZE
        keys, corners = np.unique(
            numbers[:, None] * len(mesh.vertices) + mesh.triangles[order], return_inverse=True
        )
        owners, rows = np.divmod(keys, len(mesh.vertices))
        vertices = np.asarray(mesh.vertices[rows], float)
        firsts = np.searchsorted(owners, np.arange(numbers[-1] + 2))
        low, high = (extreme.reduceat(vertices, firsts[:-1]) for extreme in (np.minimum, np.maximum))
        centres = (low + high) / 2
        radii = np.maximum.reduceat(np.linalg.norm(vertices - centres[owners], axis=1), firsts[:-1])
        triangles = (corners.reshape(-1, 3) - firsts[numbers, None]).astype(np.uint16)
        return Clusters(order, triangles, vertices, firsts, centres, radii)
