"""Finding small patches of one image in another, to a fraction of a pixel.

Inverse-compositional Lucas-Kanade (Baker and Matthews 2004) for the patch's position, coarse to
fine, under a given affine warp, and blind to gain and offset. One routine both follows corners
from frame to frame and aligns them to the keyframe that first saw them, which is what stops drift.
"""

import math
from dataclasses import dataclass

import numpy as np

from slam_client.tracking.pyramids import BORDER, LEVELS, Pyramids
from slam_core.arrays import Floats, Image, Ints, Mask, Table
from slam_core.runtime.jit import compiled

SIZE = 10
_RIM = SIZE + 2  # With the ring of pixels that gradients need.
_ROW = 16  # Patches are kept in rows this long, so that each sum is one flat loop of whole vectors.
_FLAT = SIZE * _ROW
_INSIDE = np.tile(np.arange(_ROW) < SIZE, SIZE).astype(np.float32)
_MAX_STEPS = 7


@dataclass(frozen=True, eq=False)
class Patches(Table):
    """What to look for."""

    slots: Ints
    pixels: Floats
    warps: Floats
    """(n, 2, 2): from an offset in the image that is searched to one in the patch's own."""


@dataclass(frozen=True, eq=False)
class Found(Table):
    pixels: Floats
    scores: Floats
    """Normalized cross-correlation. 0 where the patch left the image."""
    sigmas_px: Floats
    """How far the remaining difference could move the result."""


def find_patches(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, levels: range) -> Found:
    """Search the image in `slot`, from level `levels[-1]` down to `levels[0]`."""
    pixels, warps, guesses = map(np.ascontiguousarray, (patches.pixels, patches.warps, guesses))
    found = _find(
        pyramids.pixels, pyramids.layout, patches.slots, pixels, warps, slot, guesses, levels[-1], levels[0]
    )
    return Found(found[:, :2], found[:, 2], found[:, 3])


def follow(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, unsure: Mask) -> Found:
    """A search to half resolution: near the guesses, and then from the top for `unsure` ones that miss."""
    found = find_patches(pyramids, patches, slot, guesses, range(1, 3))
    if len(missed := (unsure & (found.scores < 0.9)).nonzero()[0]) == 0:
        return found
    again = find_patches(pyramids, patches[missed], slot, guesses[missed], range(1, LEVELS))
    better = again.scores > found.scores[missed]
    found.pixels[missed[better]], found.scores[missed[better]] = again.pixels[better], again.scores[better]
    return found


@compiled
def _find(
    images: Image,
    layout: Ints,
    slots: Ints,
    pixels: Floats,
    warps: Floats,
    slot: int,
    guesses: Floats,
    top: int,
    bottom: int,
) -> Floats:
    found, image = np.zeros((len(slots), 4)), images[slot]
    rim, window = np.zeros((SIZE + 3) * _ROW, np.float32), np.zeros((SIZE + 2) * _ROW, np.float32)
    template = np.zeros((3, _FLAT), np.float32)
    for i in range(len(slots)):
        warp, source = warps[i], images[slots[i]]
        # Whichever image shows the patch larger is read at a coarser level.
        area = abs(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0])
        octaves = math.floor(min(2.0, max(-2.0, 0.5 * math.log2(area + 1e-9))) + 0.5)
        finest = max(bottom, -octaves)
        x, y, score, sigma = guesses[i, 0], guesses[i, 1], 0.0, 0.0
        for level in range(max(top, finest), finest - 1, -1):
            own = min(level + octaves, LEVELS - 1)
            size, own_size, score = float(1 << level), float(1 << own), 0.0
            if _cut(
                source,
                layout[own],
                pixels[i, 0] / own_size,
                pixels[i, 1] / own_size,
                warp,
                size / own_size,
                rim,
            ):
                _differentiate(rim, template)
                tolerance = 0.04 if level == 0 else 0.15
                u, v, score, sigma = _align(
                    image, layout[level], x / size, y / size, tolerance, template, window
                )
                if score > 0.3:
                    x, y, sigma = u * size, v * size, sigma * size
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = x, y, score, sigma
    return found


@compiled
def _cut(image: Image, layout: Ints, x: float, y: float, warp: Floats, zoom: float, rim: Floats) -> bool:
    """Resample the warped patch into `rim`. False if it does not lie within the image."""
    start, width, height = layout[0], layout[1], layout[2]
    a, b, c, d = warp[0, 0] * zoom, warp[0, 1] * zoom, warp[1, 0] * zoom, warp[1, 1] * zoom
    half, x, y = (_RIM - 1) / 2, x + BORDER, y + BORDER
    reach_x, reach_y = half * (abs(a) + abs(b)), half * (abs(c) + abs(d))
    if not (reach_x + 0.1 < x < width - 2 - reach_x and reach_y + 0.1 < y < height - 2 - reach_y):
        return False
    step_u, step_v = int(a * 65536), int(c * 65536)  # Positions are in 16.16 fixed point.
    one, down = np.uint64(1), np.uint64(width)
    for row in range(_RIM):
        u, v = int((x - half * a + (row - half) * b) * 65536), int((y - half * c + (row - half) * d) * 65536)
        for column in range(_RIM):
            at, du, dv = np.uint64(start + (v >> 16) * width + (u >> 16)), u & 65535, v & 65535
            p, r = np.int64(image[at]), np.int64(image[at + down])
            upper = (p << 16) + du * (np.int64(image[at + one]) - p)
            lower = (r << 16) + du * (np.int64(image[at + down + one]) - r)
            rim[row * _ROW + column] = np.float32((upper << 16) + dv * (lower - upper)) * np.float32(2.0**-32)
            u, v = u + step_u, v + step_v
    return True


@compiled
def _differentiate(rim: Floats, template: Floats) -> None:
    """The rows of `template`: the patch and its two gradients, each with zero mean."""
    total = total_x = total_y = np.float32(0)
    for k in range(_FLAT):
        total += _INSIDE[k] * rim[k + _ROW + 1]
        total_x += _INSIDE[k] * (rim[k + _ROW + 2] - rim[k + _ROW])
        total_y += _INSIDE[k] * (rim[k + 2 * _ROW + 1] - rim[k + 1])
    share, half = np.float32(1 / SIZE**2), np.float32(0.5)
    for k in range(_FLAT):
        template[0, k] = _INSIDE[k] * (rim[k + _ROW + 1] - share * total)
        template[1, k] = _INSIDE[k] * half * (rim[k + _ROW + 2] - rim[k + _ROW] - share * total_x)
        template[2, k] = _INSIDE[k] * half * (rim[k + 2 * _ROW + 1] - rim[k + 1] - share * total_y)


@compiled
def _align(
    image: Image, layout: Ints, x: float, y: float, tolerance: float, template: Floats, window: Floats
) -> tuple[float, float, float, float]:
    """The position, the correlation there, and the position's standard deviation."""
    tt = xx = xy = yy = tx = ty = np.float32(0)
    for k in range(_FLAT):
        t, gx, gy = template[0, k], template[1, k], template[2, k]
        tt, tx, ty = tt + t * t, tx + t * gx, ty + t * gy
        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    determinant, score, loaded = xx * yy - xy * xy, 0.0, -1
    for _ in range(_MAX_STEPS):
        u, v = x + BORDER - (SIZE - 1) / 2, y + BORDER - (SIZE - 1) / 2
        if not (determinant > 1e-3 and 0 <= u < layout[1] - SIZE - 1 and 0 <= v < layout[2] - SIZE - 1):
            return x, y, 0.0, 0.0
        corner = layout[0] + int(v) * layout[1] + int(u)
        if corner != loaded:
            loaded = corner
            for row in range(SIZE + 1):
                for column in range(SIZE + 1):
                    window[row * _ROW + column] = image[np.uint64(corner + row * layout[1] + column)]
        total, ii, it, ix, iy = _correlate(window, np.float32(u - int(u)), np.float32(v - int(v)), template)
        gain = math.sqrt(tt / max(ii - total * total / SIZE**2, 1.0))
        score, bx, by = float(gain * it / tt), tx - gain * ix, ty - gain * iy
        dx, dy = (yy * bx - xy * by) / determinant, (xx * by - xy * bx) / determinant
        x, y = x + float(dx), y + float(dy)
        if dx * dx + dy * dy < tolerance * tolerance:
            break
    mean_square = 2 * max(1 - score, 0.0) * tt / SIZE**2
    return x, y, score, math.sqrt(mean_square * (xx + yy) / determinant)


@compiled
def _correlate(
    window: Floats, du: np.float32, dv: np.float32, template: Floats
) -> tuple[float, float, float, float, float]:
    """Of the window shifted by (du, dv): its sum, its sum of squares, and its products with the template."""
    total = ii = it = ix = iy = np.float32(0)
    for k in range(_FLAT):
        upper = window[k] + du * (window[k + 1] - window[k])
        lower = window[k + _ROW] + du * (window[k + _ROW + 1] - window[k + _ROW])
        value = _INSIDE[k] * (upper + dv * (lower - upper) - np.float32(128))
        total, ii = total + value, ii + value * value
        it, ix, iy = it + value * template[0, k], ix + value * template[1, k], iy + value * template[2, k]
    return float(total), float(ii), float(it), float(ix), float(iy)
