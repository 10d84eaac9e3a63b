"""The lens models, compiled so that the tracker's inner loops can call them.

A lens is one array: fx, fy, cx, cy, whether it is a fisheye, the largest ray that it sees, and
then its distortion coefficients.
"""

import math

import numpy as np

from slam_core.arrays import Floats
from slam_core.runtime.jit import compiled

UNSEEN = 1e6
_STEP = 1e-6


@compiled
def pixel_of(lens: Floats, x: float, y: float) -> tuple[float, float]:
    r2 = x * x + y * y
    if not r2 <= lens[5] * lens[5]:
        return UNSEEN, UNSEEN
    if lens[4]:
        radius = math.sqrt(r2) + 1e-12
        angle = math.atan(radius)
        a2 = angle * angle
        gain = angle * (1 + a2 * (lens[6] + a2 * (lens[7] + a2 * (lens[8] + a2 * lens[9])))) / radius
        return lens[0] * gain * x + lens[2], lens[1] * gain * y + lens[3]
    p1, p2 = lens[8], lens[9]
    gain = (1 + r2 * (lens[6] + r2 * (lens[7] + r2 * lens[10]))) / (
        1 + r2 * (lens[11] + r2 * (lens[12] + r2 * lens[13]))
    )
    gain += 2 * (p1 * y + p2 * x)
    return lens[0] * (gain * x + p2 * r2) + lens[2], lens[1] * (gain * y + p1 * r2) + lens[3]


@compiled
def pixels_of(lens: Floats, rays: Floats) -> Floats:
    pixels = np.empty((len(rays), 2))
    for i in range(len(rays)):
        pixels[i, 0], pixels[i, 1] = pixel_of(lens, rays[i, 0], rays[i, 1])
    return pixels


@compiled
def rays_of(lens: Floats, pixels: Floats) -> Floats:
    """Undistort by Newton's method. A pixel that no ray reaches gets one on the rim of the view."""
    rays, rim = np.empty((len(pixels), 2)), 0.999 * lens[5]
    for i in range(len(pixels)):
        x, y = (pixels[i, 0] - lens[2]) / lens[0], (pixels[i, 1] - lens[3]) / lens[1]
        for _ in range(20):
            shrink = min(1.0, rim / (math.sqrt(x * x + y * y) + 1e-12))
            x, y = x * shrink, y * shrink
            u, v = pixel_of(lens, x, y)
            du, dv = pixels[i, 0] - u, pixels[i, 1] - v
            rays[i, 0], rays[i, 1] = x, y
            if du * du + dv * dv < 1e-12:
                break
            (ux, vx), (uy, vy) = pixel_of(lens, x + _STEP, y), pixel_of(lens, x, y + _STEP)
            a, b, c, d = ux - u, uy - u, vx - v, vy - v
            scale = _STEP / max(a * d - b * c, 1e-18)
            x, y = x + scale * (d * du - b * dv), y + scale * (a * dv - c * du)
    return rays
