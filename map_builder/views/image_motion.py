"""A view's optical flow field. A rolling shutter shifts each keypoint by its flow times its row's delay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats

_MIN_POINTS = 12  # Twice the unknowns of each axis.
_RIDGE = np.diag([1e-6, 1e-2, 1e-2, 1.0, 1.0, 1.0])  # Where points are few, the field stays nearly uniform.


@dataclass(frozen=True, eq=False)
class ImageMotion:
    """A flow field that is quadratic in the ray. That is exact for a turn, and for a plane."""

    coefficients: Floats
    """(6, 2): of 1, x, y, xx, xy and yy, in normalized image coordinates per second."""

    @staticmethod
    def still() -> ImageMotion:
        return ImageMotion(np.zeros((6, 2)))

    @staticmethod
    def fit(rays: Floats, flows: Floats) -> ImageMotion | None:
        """The least-squares field through tracked points. None if they are too few."""
        if len(rays) < _MIN_POINTS:
            return None
        terms = _terms(rays)
        return ImageMotion(np.linalg.solve(terms.T @ terms + _RIDGE, terms.T @ flows))

    @staticmethod
    def mean(motions: Sequence[ImageMotion | None]) -> ImageMotion:
        known = [motion.coefficients for motion in motions if motion]
        return ImageMotion(np.mean(known, axis=0)) if known else ImageMotion.still()

    def flows(self, rays: Floats) -> Floats:
        return np.asarray(_terms(rays) @ self.coefficients)


def _terms(rays: Floats) -> Floats:
    x, y = rays.T
    return np.column_stack([np.ones(len(rays)), x, y, x * x, x * y, y * y])
