"""A batch rasterizer: many small views of one mesh, with no display and no GPU.

For a triangle with corners a, b, c in the camera, the ray d = (x, y, 1) meets it where the weights
d . (b x c), d . (c x a) and d . (a x b), divided by a . (b x c), are all positive. Their sum is the
inverse depth (Olano and Greer 1997). So triangles that reach behind the camera need no clipping.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.jit import compiled
from slam_core.rendering.mesh import Mesh

_LEVELS = 12
_NEAR = 1e-3


class Renderer:
    def __init__(self, mesh: Mesh) -> None:
        self._origin = mesh.vertices.mean(axis=0)
        self._vertices, self._triangles = (
            mesh.vertices - self._origin,
            np.ascontiguousarray(mesh.triangles, np.int64),
        )
        self._colours, self._uvs = (
            np.ascontiguousarray(values, np.float32) for values in (mesh.colours, mesh.uvs)
        )
        self._materials = np.ascontiguousarray(mesh.materials, np.int64)
        self._texels, self._levels = _mip_maps(mesh.textures)
        (du1, dv1), (du2, dv2) = (mesh.uvs[:, 1:] - mesh.uvs[:, :1]).transpose(1, 2, 0)
        texel_areas = np.abs(du1 * dv2 - du2 * dv1) * self._levels[self._materials, 0, 1:].prod(axis=1)
        self._texel_areas = np.asarray(texel_areas, float)

    def render(self, camera: Camera, poses: Sequence[Rigid]) -> tuple[Image, Floats]:
        """BGR images and inverse depths, one per world-from-camera pose, through the camera's pinhole.

        Both are zero where there is sky.
        """
        rotations, centres = stack(poses)
        images = np.zeros((len(poses), camera.height, camera.width, 3), np.uint8)
        inverse_depths = np.zeros(images.shape[:3], np.float32)
        weights, seen = np.empty((len(self._triangles), 10)), np.empty(images.shape[1:3], np.int32)
        for view, projection in enumerate(camera.matrix @ rotations.transpose(0, 2, 1)):
            shift = projection @ (self._origin - centres[view])
            _rasterize(
                _projected(self._vertices, projection, shift),
                self._triangles,
                weights,
                seen,
                inverse_depths[view],
            )
            _shade(
                seen,
                inverse_depths[view],
                weights,
                self._triangles,
                self._colours,
                self._uvs,
                self._materials,
                self._texel_areas,
                self._texels,
                self._levels,
                images[view],
            )
        return images, inverse_depths


def _mip_maps(textures: list[Image]) -> tuple[Image, Ints]:
    """All levels of all textures in one array, and for each its start, width and height."""
    parts, levels, start = [], np.zeros((len(textures), _LEVELS, 3), np.int64), 0
    for number, texture in enumerate(textures):
        for level in range(_LEVELS):
            height, width = texture.shape[:2]
            levels[number, level], start = (start, width, height), start + width * height
            parts.append(texture.reshape(-1, 3))
            texture = cv2.resize(
                texture, (max(width // 2, 1), max(height // 2, 1)), interpolation=cv2.INTER_AREA
            )
    return np.vstack(parts), levels


@compiled
def _projected(vertices: Floats, projection: Floats, shift: Floats) -> Floats:
    corners = np.empty_like(vertices)
    for v in range(len(vertices)):
        x, y, z = vertices[v, 0], vertices[v, 1], vertices[v, 2]
        for axis in range(3):
            corners[v, axis] = (
                projection[axis, 0] * x + projection[axis, 1] * y + projection[axis, 2] * z + shift[axis]
            )
    return corners


@compiled
def _rasterize(corners: Floats, triangles: Ints, weights: Floats, seen: Ints, inverse_depths: Floats) -> None:
    """`corners` are homogeneous pixels. Fills `seen` with the nearest triangle at each pixel."""
    height, width = seen.shape
    boxes = np.empty((len(corners), 5), np.int32)  # The pixels beside each corner, and whether it is ahead.
    for v in range(len(corners)):
        near = 1 / max(corners[v, 2], _NEAR)
        u, w = min(max(corners[v, 0] * near, -1.0), width), min(max(corners[v, 1] * near, -1.0), height)
        boxes[v, 0], boxes[v, 1], boxes[v, 2], boxes[v, 3] = (
            math.ceil(u),
            math.floor(u),
            math.ceil(w),
            math.floor(w),
        )
        boxes[v, 4] = corners[v, 2] > _NEAR
    for t in range(len(triangles)):
        a, b, c = np.uint64(triangles[t, 0]), np.uint64(triangles[t, 1]), np.uint64(triangles[t, 2])
        ahead = boxes[a, 4] + boxes[b, 4] + boxes[c, 4]
        if ahead == 3:
            left, right = (
                max(min(boxes[a, 0], boxes[b, 0], boxes[c, 0]), 0),
                min(max(boxes[a, 1], boxes[b, 1], boxes[c, 1]), width - 1),
            )
            top, bottom = (
                max(min(boxes[a, 2], boxes[b, 2], boxes[c, 2]), 0),
                min(max(boxes[a, 3], boxes[b, 3], boxes[c, 3]), height - 1),
            )
        elif ahead == 0:
            continue
        else:
            left, right, top, bottom = _bounds(corners, triangles, t, width, height)
        if left > right or top > bottom:
            continue
        for k in range(3):
            m, n = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3]
            for axis in range(3):
                i, j = (axis + 1) % 3, (axis + 2) % 3
                weights[t, 3 * k + axis] = corners[m, i] * corners[n, j] - corners[m, j] * corners[n, i]
        volume = corners[a, 0] * weights[t, 0] + corners[a, 1] * weights[t, 1] + corners[a, 2] * weights[t, 2]
        if abs(volume) < 1e-12:
            continue
        for k in range(9):
            weights[t, k] *= 1 / volume
        weights[t, 9] = abs(volume)
        for y in range(top, bottom + 1):
            for x in range(left, right + 1):
                wa = weights[t, 0] * x + weights[t, 1] * y + weights[t, 2]
                wb = weights[t, 3] * x + weights[t, 4] * y + weights[t, 5]
                wc = weights[t, 6] * x + weights[t, 7] * y + weights[t, 8]
                if min(wa, wb, wc) > -1e-9 and wa + wb + wc > inverse_depths[y, x]:
                    inverse_depths[y, x], seen[y, x] = wa + wb + wc, t


@compiled
def _bounds(corners: Floats, triangles: Ints, t: int, width: int, height: int) -> tuple[int, int, int, int]:
    """The pixels round the part of a triangle that is in front of the camera."""
    left, right, top, bottom = float(width), -1.0, float(height), -1.0
    for k in range(3):
        a, b = triangles[t, k], triangles[t, (k + 1) % 3]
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


@compiled
def _shade(
    seen: Ints,
    inverse_depths: Floats,
    weights: Floats,
    triangles: Ints,
    colours: Floats,
    uvs: Floats,
    materials: Ints,
    texel_areas: Floats,
    texels: Image,
    levels: Ints,
    image: Image,
) -> None:
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            if inverse_depths[y, x] == 0:
                continue
            t, depth = seen[y, x], 1 / inverse_depths[y, x]
            wa = depth * (weights[t, 0] * x + weights[t, 1] * y + weights[t, 2])
            wb = depth * (weights[t, 3] * x + weights[t, 4] * y + weights[t, 5])
            wc = 1 - wa - wb
            # The level at which a pixel covers between a half and two texels.
            level = min(
                max(math.frexp(texel_areas[t] * depth**3 / weights[t, 9] + 1e-9)[1], 0) // 2, _LEVELS - 1
            )
            start, width, height = (
                levels[materials[t], level, 0],
                levels[materials[t], level, 1],
                levels[materials[t], level, 2],
            )
            u = wa * uvs[t, 0, 0] + wb * uvs[t, 1, 0] + wc * uvs[t, 2, 0]
            v = wa * uvs[t, 0, 1] + wb * uvs[t, 1, 1] + wc * uvs[t, 2, 1]
            u, v = max((u - math.floor(u)) * width - 0.5, 0.0), max((v - math.floor(v)) * height - 0.5, 0.0)
            du, dv, at = u - int(u), v - int(v), start + int(v) * width + int(u)
            across, down = int(int(u) + 1 < width), width * int(int(v) + 1 < height)
            for channel in range(3):
                upper = (1 - du) * texels[at, channel] + du * texels[at + across, channel]
                lower = (1 - du) * texels[at + down, channel] + du * texels[at + down + across, channel]
                tint = (
                    wa * colours[triangles[t, 0], channel]
                    + wb * colours[triangles[t, 1], channel]
                    + wc * colours[triangles[t, 2], channel]
                )
                image[y, x, channel] = min(max(tint * (upper + dv * (lower - upper)) + 0.5, 0.0), 255.0)
