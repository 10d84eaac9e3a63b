"""A mesh with fewer triangles, by vertex clustering (Rossignac and Borrel 1993)."""

import numpy as np

from slam_core.arrays import best_per_group, group_by_cube, mean_per_group
from slam_core.rendering.mesh import Mesh


def simplified(mesh: Mesh, cell: float) -> Mesh:
    """Merge the vertices in each voxel of side `cell` into their mean.

    Collapsed triangles are dropped, and of those that now coincide the largest stays. Its texture
    coordinates are extrapolated to the moved corners, so that the texture is not stretched.
    """
    groups = group_by_cube(mesh.vertices, cell)
    vertices = mean_per_group(groups, mesh.vertices)
    colours = mean_per_group(groups, mesh.colours)
    merged = np.sort(groups[mesh.triangles], axis=1)
    rows = np.flatnonzero(np.diff(merged, axis=1).all(axis=1))
    twins = np.unique(merged[rows], axis=0, return_inverse=True)[1]
    rows = rows[best_per_group(twins, -np.linalg.norm(mesh.normals[rows], axis=1))]
    triangles = groups[mesh.triangles[rows]]
    corners = mesh.vertices[mesh.triangles[rows]]
    uvs = mesh.uvs[rows]
    uv_by_position = np.linalg.pinv(corners[:, 1:] - corners[:, :1]) @ (uvs[:, 1:] - uvs[:, :1])
    uvs = uvs + (vertices[triangles] - corners) @ uv_by_position
    return Mesh(vertices, triangles, colours, uvs, mesh.materials[rows], mesh.textures)
