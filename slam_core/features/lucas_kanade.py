"""Aligning one small patch with an image, to a fraction of a pixel.

Inverse-compositional Lucas-Kanade (Baker and Matthews 2004) for the patch's position, under a given
affine warp, and invariant to gain and offset. An `image` is a flat byte array, which may hold a whole
pyramid, and a `layout` is the offset, width and height of one level in it.
"""

import math

import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.runtime.jit import compiled

SIZE = 10  # The patch's side in pixels.
_RIM = SIZE + 2  # The side with the one-pixel border that gradients need.
_ROW = 16  # Patches are kept in rows this long, so that each sum is one loop that compiles to SIMD.
_FLAT = SIZE * _ROW
_INSIDE = np.tile(np.arange(_ROW) < SIZE, SIZE).astype(np.float32)  # Masks the rows' padding.
_MAX_STEPS = 7  # Of Gauss-Newton.


@compiled
def scratch() -> tuple[Floats, Floats, Floats]:
    """Work buffers: `rim` for the bordered patch, `template` with its gradients, `window` for the image."""
    rim = np.zeros((SIZE + 3) * _ROW, np.float32)
    window = np.zeros((SIZE + 2) * _ROW, np.float32)
    return rim, np.zeros((3, _FLAT), np.float32), window


@compiled
def cut_patch(image: Image, layout: Ints, x: float, y: float, warp: Floats, zoom: float, rim: Floats) -> bool:
    """Resample the warped patch into `rim`. False if it does not lie within the image."""
    start, width, height = layout[0], layout[1], layout[2]
    a, b, c, d = warp[0, 0] * zoom, warp[0, 1] * zoom, warp[1, 0] * zoom, warp[1, 1] * zoom
    half = (_RIM - 1) / 2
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
def differentiate(rim: Floats, template: Floats) -> None:
    """Fill the rows of `template` with the patch and its x and y gradients, each with zero mean."""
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
def align_patch(
    image: Image, layout: Ints, x: float, y: float, tolerance: float, template: Floats, window: Floats
) -> tuple[float, float, float, float]:
    """Refine (x, y). Returns it, the normalized cross-correlation there, and its standard deviation."""
    tt = xx = xy = yy = tx = ty = np.float32(0)
    for k in range(_FLAT):
        t, gx, gy = template[0, k], template[1, k], template[2, k]
        tt, tx, ty = tt + t * t, tx + t * gx, ty + t * gy
        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    determinant = xx * yy - xy * xy
    score = 0.0
    loaded = -1  # The offset in the image from which `window` was last filled.
    for _ in range(_MAX_STEPS):
        u, v = x - (SIZE - 1) / 2, y - (SIZE - 1) / 2
        if not (determinant > 1e-3 and 0 <= u < layout[1] - SIZE - 1 and 0 <= v < layout[2] - SIZE - 1):
            return x, y, 0.0, 0.0
        corner = layout[0] + int(v) * layout[1] + int(u)
        if corner != loaded:
            loaded = corner
            _load(image, corner, layout[1], window)
        total, ii, it, ix, iy = _correlate(window, np.float32(u - int(u)), np.float32(v - int(v)), template)
        gain = math.sqrt(tt / max(ii - total * total / SIZE**2, 1.0))
        score = float(gain * it / tt)
        bx, by = tx - gain * ix, ty - gain * iy
        dx, dy = (yy * bx - xy * by) / determinant, (xx * by - xy * bx) / determinant
        x, y = x + float(dx), y + float(dy)
        if dx * dx + dy * dy < tolerance * tolerance:
            break
    mean_square = 2 * max(1 - score, 0.0) * tt / SIZE**2
    return x, y, score, math.sqrt(mean_square * (xx + yy) / determinant)


@compiled
def search_patch(
    image: Image, layout: Ints, x: float, y: float, radius: float, template: Floats, window: Floats
) -> tuple[float, float]:
    """The best-correlated position within `radius`, in steps of 2 px: a start for `align_patch`."""
    left, top = int(x - (SIZE - 1) / 2), int(y - (SIZE - 1) / 2)
    best = -np.inf
    reach = int(radius)
    zero = np.float32(0)
    for v in range(max(top - reach, 0), min(top + reach + 1, layout[2] - SIZE - 1), 2):
        for u in range(max(left - reach, 0), min(left + reach + 1, layout[1] - SIZE - 1), 2):
            _load(image, layout[0] + v * layout[1] + u, layout[1], window)
            total, ii, it, _, _ = _correlate(window, zero, zero, template)
            score = it / math.sqrt(max(ii - total * total / SIZE**2, 1.0))
            if score > best:
                best = score
                x, y = u + (SIZE - 1) / 2, v + (SIZE - 1) / 2
    return x, y


@compiled
def _load(image: Image, corner: int, width: int, window: Floats) -> None:
    for row in range(SIZE + 1):
        for column in range(SIZE + 1):
            window[row * _ROW + column] = image[np.uint64(corner + row * width + column)]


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
