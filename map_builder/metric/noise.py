"""The noise in the changes of velocity along a path, as a camera and an accelerometer each measure them.

A change is the mean velocity after a view less that before it. Neighbours share a span and two views, so
their covariance has five diagonals. It is the same on each axis, and the sum of three kinds of noise, whose
levels are fitted to the residuals. A calibration cannot give them, as vibration adds ten times its noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.optimize import minimize

from slam_core.arrays import Floats, Mask

_TYPICAL = (0.03, 0.003, 0.003)  # A phone's, in the order and the units of `Noise.levels`.
_PRIOR_SIGMA = 1.0
"""Of each level's logarithm. A noisy IMU hides the views' error, which would else come out as 0."""
_LEAST = 1e-4
_MOST = 10.0


def velocity_changes(times_s: Floats) -> sparse.csr_array:
    """The matrix (n - 2, n) that takes positions at these times to the changes."""
    velocities = sparse.diags_array(1 / np.diff(times_s)) @ _differences(len(times_s))
    return sparse.csr_array(_differences(len(times_s) - 1) @ velocities)


@dataclass(frozen=True, eq=False)
class Noise:
    shapes: list[sparse.csr_array]
    """Each kind's covariance at a level of 1."""
    levels: Floats
    """The accelerometer's density in m/s^2 per root hertz, a view's own error in metres, and the path's
    drift in metres per root second."""

    @staticmethod
    def at(times_s: Floats) -> Noise:
        """For views at these times."""
        lengths_s = np.diff(times_s)
        # White noise in a span of length T gives each of its ends a variance of T / 3. They share T / 6.
        shared = lengths_s[1:-1] / 6
        own = (lengths_s[1:] + lengths_s[:-1]) / 3
        changes = velocity_changes(times_s)
        steps = _differences(len(lengths_s))
        shapes = [
            sparse.diags_array([shared, own, shared], offsets=(-1, 0, 1)),
            changes @ changes.T,
            steps @ sparse.diags_array(1 / lengths_s) @ steps.T,
        ]
        return Noise([sparse.csr_array(shape) for shape in shapes], np.array(_TYPICAL))

    def of_rows(self, rows: Mask) -> Noise:
        """Of only these changes."""
        return replace(self, shapes=[shape[rows][:, rows] for shape in self.shapes])

    def fitted(self, residuals: Floats, min_force_noise: float) -> Noise:
        """With the levels that are most probable, given the residuals (n, 3)."""

        def cost(logs: Floats) -> float:
            factor = self._cholesky(np.exp(logs))
            squares = np.sum(residuals * cho_solve_banded((factor, True), residuals))
            prior = np.sum((logs - np.log(_TYPICAL)) ** 2) / _PRIOR_SIGMA**2
            return float((squares + prior) / 2 + 3 * np.log(factor[0]).sum())

        lows = np.log([np.clip(min_force_noise, _LEAST, _MOST), _LEAST, _LEAST])
        bounds = [(low, np.log(_MOST)) for low in lows]
        found = minimize(cost, np.maximum(np.log(_TYPICAL), lows), method="L-BFGS-B", bounds=bounds)
        return replace(self, levels=np.exp(found.x))

    def sigmas(self, levels: Floats) -> Floats:
        """Of each change on its own, at these levels."""
        return np.asarray(np.sqrt(levels**2 @ self._bands[:, 0]))

    def whiten(self, columns: Floats) -> Floats:
        """(n, 3, k) as (3 n, k), with independent errors of variance 1."""
        flat = solve_banded((2, 0), self._cholesky(self.levels), columns.reshape(len(columns), -1))
        return np.asarray(flat.reshape(3 * len(columns), -1))

    def camera_share(self, residuals: Floats) -> Floats:
        """The part of the residuals (n, 3) that is expected to be the camera's error."""
        weighted = cho_solve_banded((self._cholesky(self.levels), True), residuals)
        return np.asarray(residuals - self.levels[0] ** 2 * (self.shapes[0] @ weighted))

    @cached_property
    def _bands(self) -> Floats:
        """Each shape's lower diagonals, as LAPACK stores them."""
        return np.array([[np.pad(shape.diagonal(-k), (0, k)) for k in range(3)] for shape in self.shapes])

    def _cholesky(self, levels: Floats) -> Floats:
        summed = np.tensordot(levels**2, self._bands, 1)
        summed[0] *= 1 + 1e-10  # The second differences of a long path are nearly singular.
        return np.asarray(cholesky_banded(summed, lower=True))


def _differences(count: int) -> sparse.dia_array:
    return sparse.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(count - 1, count))
