"""Corrections to a camera's given intrinsics, and its rolling shutter, as a bundle adjustment finds them.

With (x, y) a point's ideal ray and r its length, the given camera measures the ray m for which
    m - (m . readout) flow = exp(zoom) (1 + k1 r^2 + k2 r^4) (x, exp(aspect) y).
`readout` is in seconds a ray, along both image axes, since a phone's picture may have been turned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from slam_core.arrays import Floats, Ints
from slam_core.geometry.camera import Camera

ZOOM, K1, K2, ASPECT, READOUT = 0, 1, 2, 3, slice(4, 6)
"""The columns of a lens's six parameters."""

_HELD = 1e-7  # The prior sigma of a parameter that must not move.
_READOUT_SIGMA_S = 0.01
_GUESSED = (0.1, 0.02, 0.02, _HELD)
_FROM_EXIF = (0.015, 0.02, 0.02, _HELD)
_CLAIMED_PINHOLE = (1e-3, 2e-3, 2e-3, _HELD)
"""Prior sigmas of zoom, k1, k2 and aspect: for a typical camera, for EXIF's focal length, and for a
calibration that claims no distortion.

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

    def doubted(self, rows: Ints, columns: slice = slice(None)) -> Lenses:
        """With these parameters of these lenses under the wide prior of a camera with no calibration."""
        sigmas = self.prior_sigmas.copy()
        sigmas[rows, columns] = np.maximum(sigmas[rows, columns], guessed_sigmas()[columns])
        return replace(self, prior_sigmas=sigmas)


def prior_sigmas(camera: Camera, calibrated: bool, from_exif: bool = False) -> Floats:
    """The prior sigma of each parameter. Calibrated distortion is held, and a claim of none is refined."""
    intrinsics = _CLAIMED_PINHOLE if calibrated else _FROM_EXIF if from_exif else _GUESSED
    return np.array([*(intrinsics if camera.is_pinhole else [_HELD] * 4), _READOUT_SIGMA_S, _READOUT_SIGMA_S])


def guessed_sigmas() -> Floats:
    """The prior sigmas of a camera with no calibration."""
    return np.array([*_GUESSED, _READOUT_SIGMA_S, _READOUT_SIGMA_S])


def held_sigmas() -> Floats:
    """The prior sigmas of a camera that must stay as it is."""
    return np.full(6, _HELD)


def refined_camera(camera: Camera, lens: Floats) -> Camera:
    """The given camera with the correction applied."""
    if np.abs(lens[: READOUT.start]).max() < 1e-4:
        return camera
    zoom, k1, k2, aspect = lens[: READOUT.start].tolist()
    zoomed = replace(camera, fx=camera.fx * np.exp(zoom), fy=camera.fy * np.exp(zoom + aspect))
    if camera.is_pinhole:
        return replace(zoomed, distortion=(k1, k2))
    return _refitted(camera, zoomed, tuple(lens[: READOUT.start].tolist()))


@lru_cache(maxsize=64)
def _refitted(given: Camera, zoomed: Camera, lens: tuple[float, ...]) -> Camera:
    """A distorted camera with its correction folded in, by fitting its own coefficients over the picture."""
    pixels = np.mgrid[0 : given.width - 1 : 24j, 0 : given.height - 1 : 24j].reshape(2, -1).T
    pixels = pixels[given.models(pixels)]
    rays = ideal_rays(given.rays(pixels), 0 * pixels, np.array([*lens, 0, 0]))
    count = max(len(given.distortion), 4 if given.lens == "fisheye" else 5)

    def camera_of(coefficients: Floats) -> Camera:
        return replace(zoomed, distortion=tuple(coefficients.tolist()))

    fit = least_squares(
        lambda coefficients: (camera_of(coefficients).pixels(rays) - pixels).ravel(),
        given.coefficients[:count],
        bounds=(-1e3, 1e3),
        loss="cauchy",
    )
    return camera_of(fit.x)


def under_changed_lenses(points: Floats, changes: Floats) -> Floats:
    """Points, as rays and inverse depths, that keep their pixels when their hosts' lenses change so.

    Otherwise a step in zoom leaves every point tens of pixels off, and the step is rejected.
    """
    squares = np.minimum((points[:, :2] ** 2).sum(axis=1), 4.0)
    gains = np.exp(-changes[:, ZOOM] - squares * (changes[:, K1] + squares * changes[:, K2]))
    return np.column_stack([gains[:, None] * points[:, :2], points[:, 2]])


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
