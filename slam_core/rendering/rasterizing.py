"""Z-buffer rasterization in homogeneous coordinates: which triangle each pixel shows.

For a triangle with corners a, b, c in the camera, the ray d = (x, y, 1) meets it where the weights
d . (b x c), d . (c x a) and d . (a x b), divided by a . (b x c), are all positive. Their sum is the
inverse depth (Olano and Greer 1997). So triangles that reach behind the camera need no clipping.
"""

import math

import numpy as np

from slam_core.arrays import Floats, Ints, unit
from slam_core.geometry.camera import Camera
from slam_core.rendering.clusters import CLUSTER_SIZE, Clusters
from slam_core.runtime.jit import compiled

_Vector = tuple[float, float, float]

_NEAR = 1e-3  # The depth of the near plane, which only limits a triangle's bounding box.
VOLUME = 6  # The column of `Raster.drawn` that holds |a . (b x c)|.
NUMBER = 7  # The column that holds the triangle's row in the clusters.


class Raster:
    """The buffers for drawing one view at a time."""

    def __init__(self, clusters: Clusters, camera: Camera) -> None:
        self._clusters = clusters
        self._borders = np.array([[1, 0, 1], [-1, 0, camera.width], [0, 1, 1], [0, -1, camera.height]])
        self.drawn = np.empty((len(clusters.triangles), 8))
        """A row per drawn triangle: the (x, y, 1) coefficients of two weights, `VOLUME` and `NUMBER`."""
        self.seen = np.empty((camera.height, camera.width), np.uint32)
        """For each pixel, the row in `drawn` of its nearest triangle."""

    def draw(self, projection: Floats, centre: Floats, inverse_depths: Floats) -> None:
        """Rasterize the triangles.

        `projection` takes offsets from the camera's `centre` to homogeneous pixels.
        """
        clusters = self._clusters
        # The signed distance of each bounding sphere's centre from the four sides of the frustum.
        inwards = unit(self._borders @ projection) @ (clusters.centres - centre).T
        in_view = (inwards.min(axis=0) > -clusters.radii).nonzero()[0]
        _draw(clusters, in_view, projection, centre, self.drawn, self.seen, inverse_depths)


@compiled
def _draw(
    clusters: Clusters,
    in_view: Ints,
    projection: Floats,
    centre: Floats,
    drawn: Floats,
    seen: Ints,
    inverse_depths: Floats,
) -> None:
    height, width = seen.shape
    count = 0
    corners = np.empty((3 * CLUSTER_SIZE, 3))
    boxes = np.empty((3 * CLUSTER_SIZE, 5), np.int32)
    triangles = clusters.triangles
    vertices = clusters.vertices
    firsts = clusters.first_vertices
    for cluster in in_view:
        _project(vertices[firsts[cluster] : firsts[cluster + 1]], projection, centre, seen, corners, boxes)
        for number in range(cluster * CLUSTER_SIZE, min((cluster + 1) * CLUSTER_SIZE, len(triangles))):
            a, b, c = triangles[number, 0], triangles[number, 1], triangles[number, 2]
            ahead = boxes[a, 4] + boxes[b, 4] + boxes[c, 4]
            if ahead == 3:
                left = max(min(boxes[a, 0], boxes[b, 0], boxes[c, 0]), 0)
                right = min(max(boxes[a, 1], boxes[b, 1], boxes[c, 1]), width - 1)
                top = max(min(boxes[a, 2], boxes[b, 2], boxes[c, 2]), 0)
                bottom = min(max(boxes[a, 3], boxes[b, 3], boxes[c, 3]), height - 1)
            elif ahead == 0:
                continue
            else:
                left, right, top, bottom = _bounds(corners, (a, b, c), width, height)
            if left > right or top > bottom:
                continue
            p = corners[a, 0], corners[a, 1], corners[a, 2]
            q = corners[b, 0], corners[b, 1], corners[b, 2]
            r = corners[c, 0], corners[c, 1], corners[c, 2]
            (ax, ay, az), (bx, by, bz), (cx, cy, cz) = _cross(q, r), _cross(r, p), _cross(p, q)
            volume = p[0] * ax + p[1] * ay + p[2] * az
            if abs(volume) < 1e-12:
                continue
            gain = 1 / volume
            drawn[count, 0], drawn[count, 1], drawn[count, 2] = gain * ax, gain * ay, gain * az
            drawn[count, 3], drawn[count, 4], drawn[count, 5] = gain * bx, gain * by, gain * bz
            drawn[count, VOLUME] = abs(volume)
            drawn[count, NUMBER] = number
            for y in range(np.uint32(top), np.uint32(bottom + 1)):
                for x in range(np.uint32(left), np.uint32(right + 1)):
                    wa, wb = gain * (ax * x + ay * y + az), gain * (bx * x + by * y + bz)
                    wc = gain * (cx * x + cy * y + cz)
                    if (min(wa, wb, wc) > -1e-9) & (wa + wb + wc > inverse_depths[y, x]):
                        inverse_depths[y, x] = wa + wb + wc
                        seen[y, x] = count
            count += 1


@compiled
def _project(
    vertices: Floats, projection: Floats, centre: Floats, seen: Ints, corners: Floats, boxes: Ints
) -> None:
    """Project vertices into `corners` as homogeneous pixels.

    A row of `boxes` gets ceil(x), floor(x), ceil(y), floor(y), and 1 if the vertex is beyond the near plane.
    """
    height, width = seen.shape
    for v in range(len(vertices)):
        x, y, z = vertices[v, 0] - centre[0], vertices[v, 1] - centre[1], vertices[v, 2] - centre[2]
        for axis in range(3):
            corners[v, axis] = projection[axis, 0] * x + projection[axis, 1] * y + projection[axis, 2] * z
        near = 1 / max(corners[v, 2], _NEAR)
        u, w = min(max(corners[v, 0] * near, -1.0), width), min(max(corners[v, 1] * near, -1.0), height)
        boxes[v, 0], boxes[v, 1] = math.ceil(u), math.floor(u)
        boxes[v, 2], boxes[v, 3] = math.ceil(w), math.floor(w)
        boxes[v, 4] = corners[v, 2] > _NEAR


@compiled
def _cross(m: _Vector, n: _Vector) -> _Vector:
    return m[1] * n[2] - m[2] * n[1], m[2] * n[0] - m[0] * n[2], m[0] * n[1] - m[1] * n[0]


@compiled
def _bounds(
    corners: Floats, triangle: tuple[int, int, int], width: int, height: int
) -> tuple[int, int, int, int]:
    """The bounding box (left, right, top, bottom) of a triangle that is clipped by the near plane."""
    left, right, top, bottom = float(width), -1.0, float(height), -1.0
    for k in range(3):
        a, b = triangle[k], triangle[(k + 1) % 3]
        za, zb = corners[a, 2], corners[b, 2]
        if za > _NEAR:
            x, y = corners[a, 0] / za, corners[a, 1] / za
            left, right, top, bottom = min(left, x), max(right, x), min(top, y), max(bottom, y)
        if (za > _NEAR) != (zb > _NEAR):
            along = (_NEAR - za) / (zb - za)
            x = (corners[a, 0] + along * (corners[b, 0] - corners[a, 0])) / _NEAR
            y = (corners[a, 1] + along * (corners[b, 1] - corners[a, 1])) / _NEAR
            left, right, top, bottom = min(left, x), max(right, x), min(top, y), max(bottom, y)
    return (
        math.ceil(max(left, 0.0)),
        math.floor(min(right, width - 1.0)),
        math.ceil(max(top, 0.0)),
        math.floor(min(bottom, height - 1.0)),
    )
