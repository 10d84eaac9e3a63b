"""The colour of each pixel, from mip-mapped textures and vertex colours."""

import math

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.rasterizing import NUMBER, VOLUME, Raster
from slam_core.runtime.jit import compiled

_LEVELS = 12  # Mip levels, which reduce a texture of 2,048 texels a side to one.
_AREA = 6  # The column of a face, after its six texture coordinates, that holds twice its area in texels.
_MATERIAL = 7  # The column that holds its texture's index.

# Bilinear filtering blends blue, green and red at once, as three 20-bit lanes of one integer.
_LANE_BITS = 20
_BYTES = 0xFF | 0xFF << 20 | 0xFF << 40  # The low byte of each lane.
_ROUNDING = _BYTES // 0xFF * 0x80  # A half in each lane, in 8-bit fixed point.


class Surfaces:
    """The textures and vertex colours of a mesh's triangles, packed for shading in the given order."""

    def __init__(self, mesh: Mesh, order: Ints) -> None:
        self._texels, self._levels = _mip_maps(mesh.textures)
        uvs = mesh.uvs[order]
        materials = mesh.materials[order]
        (du1, dv1), (du2, dv2) = (uvs[:, 1:] - uvs[:, :1]).transpose(1, 2, 0)
        texel_areas = np.abs(du1 * dv2 - du2 * dv1) * self._levels[materials, 0, 1:].prod(axis=1)
        self._faces = np.column_stack([uvs.reshape(-1, 6), texel_areas, materials]).astype(np.float32)
        tinted = order if (mesh.colours != 1).any() else order[:0]
        self._tints = mesh.colours[mesh.triangles[tinted]].astype(np.float32)

    def shade(self, raster: Raster, inverse_depths: Floats, image: Image) -> None:
        materials = self._faces, self._tints, self._texels, self._levels
        _shade(raster.seen, raster.drawn, inverse_depths, *materials, image)


def _mip_maps(textures: list[Image]) -> tuple[Ints, Ints]:
    """The BGRA texels of all mip levels in one array, and a (texture, level) table of start and size."""
    parts = []
    levels = np.zeros((len(textures), _LEVELS, 3), np.int64)
    start = 0
    for number, texture in enumerate(textures):
        texture = cv2.cvtColor(texture, cv2.COLOR_BGR2BGRA)
        for level in range(_LEVELS):
            height, width = texture.shape[:2]
            levels[number, level] = (start, width, height)
            start = start + width * height
            parts.append(texture.view("<u4").ravel())
            half = max(width // 2, 1), max(height // 2, 1)
            texture = cv2.resize(texture, half, interpolation=cv2.INTER_AREA)
    return np.concatenate(parts), levels


@compiled
def _shade(
    seen: Ints,
    drawn: Floats,
    inverse_depths: Floats,
    faces: Floats,
    tints: Floats,
    texels: Ints,
    levels: Ints,
    image: Image,
) -> None:
    for y in range(seen.shape[0]):
        for x in range(seen.shape[1]):
            if inverse_depths[y, x] == 0:
                continue
            row = seen[y, x]
            depth = 1 / inverse_depths[y, x]
            wa = depth * (drawn[row, 0] * x + drawn[row, 1] * y + drawn[row, 2])
            wb = depth * (drawn[row, 3] * x + drawn[row, 4] * y + drawn[row, 5])
            wc = 1 - wa - wb
            t = np.uint32(drawn[row, NUMBER])
            # The level at which a pixel covers between a half and two texels, from a float's exponent.
            covered = np.float32(faces[t, _AREA] * depth * depth * depth / drawn[row, VOLUME])
            exponent = (int(covered.view(np.int32)) >> 23) - 126
            level = np.uint32(min(max(exponent, 0) >> 1, _LEVELS - 1))
            material = np.uint32(faces[t, _MATERIAL])
            start = levels[material, level, 0]
            width = levels[material, level, 1]
            height = levels[material, level, 2]
            u = _fixed(wa * faces[t, 0] + wb * faces[t, 2] + wc * faces[t, 4], width)
            v = _fixed(wa * faces[t, 1] + wb * faces[t, 3] + wc * faces[t, 5], height)
            at = np.uint64(start + (v >> 8) * width + (u >> 8))
            across, down = np.uint64((u >> 8) + 1 < width), np.uint64(width * ((v >> 8) + 1 < height))
            upper = _blend(_spread(texels[at]), _spread(texels[at + across]), u & 255)
            lower = _blend(_spread(texels[at + down]), _spread(texels[at + down + across]), u & 255)
            colour = _blend(upper, lower, v & 255)
            for channel in range(3):
                value = colour >> (_LANE_BITS * channel) & 255
                if len(tints):
                    tint = wa * tints[t, 0, channel] + wb * tints[t, 1, channel] + wc * tints[t, 2, channel]
                    value = min(max(int(tint * value + 0.5), 0), 255)
                image[y, x, channel] = value


@compiled
def _fixed(coordinate: float, size: int) -> int:
    """A texture coordinate, wrapped to [0, 1), in 256ths of a texel from the first texel's centre."""
    return min(max(int((coordinate - math.floor(coordinate)) * size * 256) - 128, 0), size * 256 - 1)


@compiled
def _spread(texel: int) -> int:
    """Three channels side by side in one integer, with room for all to be multiplied at once."""
    return (texel & 0xFF) | (texel & 0xFF00) << 12 | (texel & 0xFF0000) << 24


@compiled
def _blend(first: int, second: int, share: int) -> int:
    """Interpolate two spread colours, with `share` 256ths of the second."""
    return (first * (256 - share) + second * share + _ROUNDING) >> 8 & _BYTES
