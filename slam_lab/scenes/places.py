"""The rendered places, in metres with z up."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from slam_core.arrays import Image
from slam_core.rendering.mesh import Mesh
from slam_lab.scenes import textures

Paint = Callable[[float, float], Image]
"""A texture for a face of this width and height."""

ROOM = (6.0, 5.0, 2.8)  # Width, depth and height.
_INDOOR_TEXELS_PER_M = 240
_STOREY_M = 3.5
_OUTDOOR_TEXELS_PER_M = 28


def walls(corners: Sequence[tuple[float, float]], height: float, paint: Paint) -> list[Mesh]:
    """Walls round a polygon. Anticlockwise they face out, and clockwise in."""
    quads = []
    for (x, y), (to_x, to_y) in pairwise([*corners, corners[0]]):
        texture = paint(np.hypot(to_x - x, to_y - y), height)
        quads.append(Mesh.quad((x, y, height), (to_x - x, to_y - y, 0), (0, 0, -height), texture))
    return quads


def rectangle(x: float, y: float, width: float, depth: float) -> list[tuple[float, float]]:
    """A rectangle's corners about its centre, anticlockwise."""
    return [(x + i * width / 2, y + j * depth / 2) for i, j in ((-1, -1), (1, -1), (1, 1), (-1, 1))]


def level(x: float, y: float, z: float, width: float, depth: float, texture: Image) -> Mesh:
    """A horizontal rectangle about (x, y) at height z, such as a floor."""
    return Mesh.quad((x - width / 2, y + depth / 2, z), (width, 0, 0), (0, -depth, 0), texture)


def box(x: float, y: float, width: float, depth: float, height: float, paint: Paint) -> list[Mesh]:
    return [
        *walls(rectangle(x, y, width, depth), height, paint),
        level(x, y, height, width, depth, paint(width, depth)),
    ]


def room(seed: int = 0) -> Mesh:
    """A room with posters on the walls and crates on the floor, centred on the origin."""
    rng = np.random.default_rng(seed)
    width, depth, height = ROOM

    def painter(texture: Callable[[np.random.Generator, int, int], Image]) -> Paint:
        return lambda across, down: texture(
            rng, int(across * _INDOOR_TEXELS_PER_M), int(down * _INDOOR_TEXELS_PER_M)
        )

    parts = walls(rectangle(0, 0, width, depth)[::-1], height, painter(textures.wall))
    parts += [level(0, 0, z, width, depth, textures.paving(rng, 1024, 12)) for z in (0, height)]
    for crate in (
        (-1.1, 1.8, 0.8, 0.6, 0.9),
        (0.5, 1.7, 1.0, 0.7, 0.6),
        (2.3, 1.2, 0.6, 0.9, 1.2),
        (2.2, -1.5, 0.7, 0.7, 0.8),
        (-2.3, -0.6, 0.6, 1.0, 1.0),
    ):
        parts += box(*crate, painter(textures.poster))
    return Mesh.join(parts)


def facade_painter(rng: np.random.Generator) -> Paint:
    scale = _OUTDOOR_TEXELS_PER_M
    return lambda across, down: textures.facade(
        rng, int(across * scale), int(down * scale), int(_STOREY_M * scale)
    )


def square(size_m: float = 60.0) -> Mesh:
    """Houses round an open square with a few kiosks on it, centred on the origin."""
    rng = np.random.default_rng(0)
    paint = facade_painter(rng)
    count = round(size_m / 10)
    parts = [level(0, 0, 0, 2 * size_m, 2 * size_m, textures.paving(rng, 2048, 96))]
    for along in (np.arange(count) + 0.5) * size_m / count - size_m / 2:
        for side in (-1, 1):
            for x, y in ((along, side * (size_m / 2 + 5)), (side * (size_m / 2 + 5), along)):
                shift = 1 + rng.uniform(-0.02, 0.02)
                outline = rectangle(x * shift, y * shift, size_m / count, size_m / count)
                parts += walls(outline, _STOREY_M * rng.integers(3, 6), paint)
    for x, y in rectangle(0, 0, size_m / 5, size_m / 5):
        parts += box(x, y, 3, 3, 3, lambda across, down: textures.poster(rng, 200, 200))
    return Mesh.join(parts)


def district(blocks: int, pitch_m: float = 40.0) -> Mesh:
    """A grid of streets along x, y = 0, `pitch_m`, ..., whose house fronts repeat twelve designs."""
    rng = np.random.default_rng(0)
    side_m = pitch_m - 14
    fronts = [facade_painter(rng)(side_m / 2, 4 * _STOREY_M) for _ in range(12)]
    middle = blocks * pitch_m / 2
    size_m = (blocks + 2) * pitch_m
    asphalt = textures.weathered(rng, np.full((64, 64, 3), 110, np.uint8), 1)
    parts = [level(middle, middle, 0, size_m, size_m, asphalt)]
    for x in (np.arange(-1, blocks + 1) + 0.5) * pitch_m:
        for y in (np.arange(-1, blocks + 1) + 0.5) * pitch_m:
            corners = np.array(rectangle(x, y, side_m, side_m))
            halves = np.stack([corners, (corners + np.roll(corners, -1, axis=0)) / 2], axis=1).reshape(-1, 2)
            parts += walls(halves.tolist(), 4 * _STOREY_M, lambda across, down: fronts[rng.integers(12)])
    return Mesh.join(parts)
