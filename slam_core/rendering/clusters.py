"""A mesh cut into clusters of nearby triangles, so that those outside a view are skipped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Ints
from slam_core.rendering.mesh import Mesh

CLUSTER_SIZE = 128  # Triangles. Smaller clusters are culled more tightly, but share fewer vertices.


class Clusters(NamedTuple):
    """A mesh in groups of nearby triangles, for frustum culling by bounding spheres.

    Cluster n has the `CLUSTER_SIZE` triangles from row n * `CLUSTER_SIZE` on, and its own copy of their
    vertices. The leaf order of a k-d tree of the triangles' centroids keeps neighbours together.
    """

    order: Ints
    """Each triangle's row in the original mesh."""
    triangles: Ints
    """Corners are counted from the cluster's first vertex."""
    vertices: Floats
    first_vertices: Ints
    """Each cluster's first row in `vertices`, and at the end their total."""
    centres: Floats
    radii: Floats

    @staticmethod
    def of(mesh: Mesh) -> Clusters:
        order = np.asarray(KDTree(mesh.vertices[mesh.triangles].mean(axis=1)).indices)
        numbers = np.arange(len(order)) // CLUSTER_SIZE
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
