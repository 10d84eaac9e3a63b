"""The zero level of a signed distance field as triangles, by surface nets (Gibson 1998).

Each grid edge along which the sign changes gives a quad. Its corners are the vertices of the four cells round
the edge, and a cell's vertex is the mean of the zero crossings on its edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from map_builder.surface.meshing.volume import SIDE, Field
from slam_core.arrays import Floats, Ints, Mask, mean_per_group

OVERLAP = 2
"""The voxels that a tile shares with the next. Both then compute the same vertices on their seam."""
_SHAPE = (SIDE + 2,) * 3  # Of the grid with a margin of one, as the cells round an edge may lie outside.
_STEPS = (SIDE + 2) ** np.array(
    [2, 1, 0]
)  # From a place in that grid, flattened, to the next along each axis.
_ROUND_EDGE = np.array([(-1, -1), (0, -1), (0, 0), (-1, 0)])  # The four cells, anticlockwise.


@dataclass(frozen=True, eq=False)
class Net:
    """A tile's mesh before it is simplified."""

    vertices: Floats
    """In voxels from the tile's corner."""
    cells: Ints
    """The cell that each vertex lies in, named by its lowest voxel."""
    triangles: Ints

    @property
    def on_seam(self) -> Mask:
        """Which vertices another tile shares."""
        return np.asarray(((self.cells <= 0) | (self.cells >= SIDE - OVERLAP)).any(axis=1))

    def with_triangles(self, kept: Mask) -> "Net":
        used = np.zeros(len(self.vertices), bool)
        used[self.triangles[kept]] = True
        return Net(self.vertices[used], self.cells[used], (np.cumsum(used) - 1)[self.triangles[kept]])

    def near(self, vertices: Mask, rings: int) -> Mask:
        """Which triangles are within so many rings of the marked vertices."""
        reached = vertices.copy()
        for _ in range(rings - 1):
            reached[self.triangles[reached[self.triangles].any(axis=1)]] = True
        return np.asarray(reached[self.triangles].any(axis=1))

    def without_specks(self, min_triangles: int) -> "Net":
        """Without its small connected pieces. One on a seam stays, as it may go on in the next tile."""
        starts = self.triangles[:, :2].ravel()
        ends = self.triangles[:, 1:].ravel()
        edges = sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), (len(self.vertices),) * 2)
        count, pieces = connected_components(edges, directed=False)
        of_triangles = pieces[self.triangles[:, 0]]
        is_large = np.bincount(of_triangles, minlength=count) >= min_triangles
        is_large[pieces[self.on_seam]] = True
        return self.with_triangles(is_large[of_triangles])


def surface_net(field: Field) -> Net | None:
    """The triangles of the edges that are this tile's own. None if the sign never changes."""
    distances = np.full(np.prod(_SHAPE), np.nan, np.float32)
    places = (field.voxels + 1) @ _STEPS
    distances[places] = field.distances
    crossings, corners, is_own = [], [], []
    for axis in range(3):
        along, first, second = np.roll(np.eye(3, dtype=int), -axis, axis=0)
        ends = distances.take(places + _STEPS[axis])
        crossed = ((field.distances < 0) != (ends < 0)) & ~np.isnan(ends)
        voxels = field.voxels[crossed]
        starts = field.distances[crossed]
        crossings.append(voxels + np.outer(starts / (starts - ends[crossed]), along))
        cells = voxels[:, None] + _ROUND_EDGE @ [first, second]
        corners.append(np.where(starts[:, None, None] < 0, cells, cells[:, ::-1]))
        is_own.append(((voxels >= 1) & (voxels <= SIDE - OVERLAP)).all(axis=1))
    own = np.concatenate(is_own)
    if not own.any():
        return None
    keys = (np.vstack(corners).reshape(-1, 3) + 1) @ _STEPS
    keys, numbers = np.unique(keys, return_inverse=True)
    vertices = mean_per_group(numbers, np.vstack(crossings).repeat(4, axis=0))
    triangles = numbers.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    net = Net(vertices, np.column_stack(np.unravel_index(keys, _SHAPE)) - 1, triangles)
    return net.with_triangles(own.repeat(2))
