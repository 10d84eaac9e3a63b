"""Corrections to a camera's given intrinsics, and its rolling shutter, as a bundle adjustment finds them.

With (x, y) a point's ideal ray and r its length, the given camera measures the ray m for which
    m - (m . readout) flow = exp(zoom) (1 + k1 r^2 + k2 r^4) (x, exp(aspect) y).
`readout` is in seconds a ray, along both image axes, since a phone's picture may have been turned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera

ZOOM, K1, K2, ASPECT, READOUT = 0, 1, 2, 3, slice(4, 6)
"""The columns of a lens's six parameters."""

_HELD = 1e-7  # The prior sigma of a parameter that must not move.
_READOUT_SIGMA_S = 0.01
_GUESSED = (0.1, 0.02, 0.02, _HELD)
_CLAIMED_PINHOLE = (1e-3, 2e-3, 2e-3, _HELD)
"""Prior sigmas of zoom, k1, k2 and aspect, with no calibration and with one that claims no distortion.

They are tight because they compete with thousands of observations whose errors are not independent.
"""


@dataclass(frozen=True, eq=False)
class Lenses:
    """One row per physical camera."""

    parameters: Floats
    priors: Floats
    prior_sigmas: Floats

    @staticmethod
    def held() -> Lenses:
        """One camera that must stay as it is."""
        return Lenses(np.zeros((1, 6)), np.zeros((1, 6)), held_sigmas()[None])


def prior_sigmas(camera: Camera, calibrated: bool) -> Floats:
    """The prior sigma of each parameter. Calibrated distortion is held, and a claim of none is refined."""
    intrinsics = _GUESSED if not calibrated else _CLAIMED_PINHOLE
    return np.array([*(intrinsics if camera.is_pinhole else [_HELD] * 4), _READOUT_SIGMA_S, _READOUT_SIGMA_S])


def held_sigmas() -> Floats:
    """The prior sigmas of a camera that must stay as it is."""
    return np.full(6, _HELD)


def refined_camera(camera: Camera, lens: Floats) -> Camera:
    """The given camera with the correction applied."""
    if np.abs(lens[: READOUT.start]).max() < 1e-4:
        return camera
    zoom, k1, k2, aspect = lens[: READOUT.start].tolist()
    return replace(
        camera, fx=camera.fx * np.exp(zoom), fy=camera.fy * np.exp(zoom + aspect), distortion=(k1, k2)
    )


def without_shutter(rays: Floats, flows: Floats, lenses: Floats) -> Floats:
    """Measured rays as a global shutter would have given them. `lenses` is one row, or one per ray."""
    return np.asarray(rays - (rays * lenses[..., READOUT]).sum(axis=1, keepdims=True) * flows)


def ideal_rays(rays: Floats, flows: Floats, lenses: Floats) -> Floats:
    """Measured rays with shutter and lens undone, by fixed-point iteration."""
    distorted = without_shutter(rays, flows, lenses) * np.exp(-lenses[..., ZOOM, None])
    distorted[:, 1] *= np.exp(-lenses[..., ASPECT])
    ideal = distorted
    for _ in range(5):
        squares = (ideal**2).sum(axis=1)
        ideal = (
            distorted / np.maximum(1 + squares * (lenses[..., K1] + squares * lenses[..., K2]), 0.5)[:, None]
        )
    return ideal
