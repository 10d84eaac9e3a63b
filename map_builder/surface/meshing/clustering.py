"""Simplifying a mesh by adaptive vertex clustering on an octree (Schaefer and Warren 2003).

The vertices in a cube become one if they lie on a plane and are alike in colour. So a bare wall takes few
triangles, and a poster on it keeps its own.
"""

import numpy as np

from map_builder.surface.meshing.nets import Net
from map_builder.surface.meshing.settings import MeshingSettings
from slam_core.arrays import Floats, Ints, Mask, group_by_cube, mean_per_group, unit
from slam_core.rendering.surface import Surface

_CUBES_VOXELS = (2, 4, 8)


def simplified(net: Net, normals: Floats, colours: Floats, settings: MeshingSettings) -> Surface:
    """The net with fewer triangles, still in voxels. Its seams and its open borders stay as they are."""
    clusters = np.arange(len(net.vertices))
    may_merge = ~net.on_seam
    on_border = _on_border(net.triangles, len(net.vertices))
    for level, side in enumerate(_CUBES_VOXELS, start=1):
        cubes = group_by_cube(net.cells, side)
        offsets = net.vertices - mean_per_group(cubes, net.vertices)[cubes]
        heights = (offsets * unit(mean_per_group(cubes, normals))[cubes]).sum(axis=1)
        tints = ((colours - mean_per_group(cubes, colours)[cubes]) ** 2).mean(axis=1)
        faults = mean_per_group(cubes, np.column_stack([heights**2, tints, ~may_merge]))
        limits = settings.max_error_voxels**2, settings.max_colour_error**2, 0
        merges = np.all(faults[cubes] <= limits, axis=1)
        clusters = np.where(merges, level * len(clusters) + cubes, clusters)
        may_merge = merges & ~on_border
    clusters = np.unique(clusters, return_inverse=True)[1]
    triangles = clusters[net.triangles]
    has_area = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    merged_colours = np.rint(mean_per_group(clusters, colours)).astype(np.uint8)
    return Surface(mean_per_group(clusters, net.vertices), merged_colours, triangles).with_triangles(has_area)


def _on_border(triangles: Ints, count: int) -> Mask:
    """Which vertices have an open fan. In a closed one, each neighbour follows and precedes it once."""
    turns = np.roll(triangles, 1, axis=1) - np.roll(triangles, -1, axis=1)
    return np.asarray(np.bincount(triangles.ravel(), turns.ravel(), count) != 0)
