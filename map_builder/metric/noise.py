"""The noise in the changes of velocity along a path, as a camera and an accelerometer each measure them.

A change is the mean velocity after a view less that before it. Neighbours share a span and two views, so
their covariance is banded. It is a sum of five kinds of noise, whose levels are fitted to the residuals. A
calibration cannot give them: on a drone, vibration makes one axis three times as noisy as another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.optimize import minimize

from slam_core.arrays import Floats, Mask

_DIAGONALS = 9  # The main one and those below it: three changes of three axes.
_START = (0.03, 0.03, 0.03, 0.003, 0.003)  # A phone's, in the order and the units of `Noise.levels`.
_LEAST = 1e-4
_MOST = 10.0


def velocity_changes(times_s: Floats) -> sparse.csr_array:
    """The matrix (n - 2, n) that takes positions at these times to the changes."""
    velocities = sparse.diags_array(1 / np.diff(times_s)) @ _differences(len(times_s))
    return sparse.csr_array(_differences(len(times_s) - 1) @ velocities)


@dataclass(frozen=True, eq=False)
class Noise:
    shapes: list[sparse.csr_array]
    """Each kind's covariance (3 n, 3 n) at a level of 1."""
    levels: Floats
    """The accelerometer's density on each of its axes in m/s^2 per root hertz, a view's own error in metres,
    and the path's drift in metres per root second."""

    @staticmethod
    def along(times_s: Floats, world_from_imu: Floats) -> Noise:
        """For views at these times, with the IMU's rotation in each span between them."""
        lengths_s = np.diff(times_s)
        steps = sparse.kron(_differences(len(lengths_s)), np.eye(3))
        shapes = []
        for axes in world_from_imu.transpose(2, 0, 1):
            # White noise in a span gives each of its ends a variance of T / 3, of which they share T / 6.
            spans = sparse.block_diag(lengths_s[:, None, None] * axes[:, :, None] * axes[:, None, :])
            shapes.append(abs(steps) @ spans @ abs(steps).T / 4 + steps @ spans @ steps.T / 12)
        changes = sparse.kron(velocity_changes(times_s), np.eye(3))
        shapes.append(changes @ changes.T)
        shapes.append(steps @ sparse.diags_array(np.repeat(1 / lengths_s, 3)) @ steps.T)
        return Noise([sparse.csr_array(shape) for shape in shapes], np.array(_START))

    def of_rows(self, rows: Mask) -> Noise:
        """Of only these changes."""
        kept = np.repeat(rows, 3)
        return replace(self, shapes=[shape[kept][:, kept] for shape in self.shapes])

    def fitted(self, residuals: Floats, min_force_noise: float) -> Noise:
        """With the levels under which the residuals (n, 3) are most likely."""

        def cost(logs: Floats) -> float:
            factor = self._cholesky(np.exp(logs))
            squares = residuals.ravel() @ cho_solve_banded((factor, True), residuals.ravel())
            return float(squares / 2 + np.log(factor[0]).sum())

        lows = np.log([*[np.clip(min_force_noise, _LEAST, _MOST)] * 3, _LEAST, _LEAST])
        bounds = [(low, np.log(_MOST)) for low in lows]
        found = minimize(cost, np.maximum(np.log(_START), lows), method="L-BFGS-B", bounds=bounds, tol=1e-6)
        return replace(self, levels=np.exp(found.x))

    def sizes(self, residuals: Floats, levels: Floats) -> Floats:
        """Each residual's length as a share of its own standard deviation, at these levels."""
        variances = (levels**2 @ self._bands[:, 0]).reshape(-1, 3).sum(axis=1)
        return np.asarray(np.linalg.norm(residuals, axis=1) / np.sqrt(variances))

    def whiten(self, columns: Floats) -> Floats:
        """(n, 3, k) as (3 n, k), with independent errors of variance 1."""
        flat = columns.reshape(3 * len(columns), -1)
        return np.asarray(solve_banded((_DIAGONALS - 1, 0), self._cholesky(self.levels), flat))

    def camera_share(self, residuals: Floats) -> Floats:
        """The part of the residuals (n, 3) that is expected to be the camera's error."""
        weighted = cho_solve_banded((self._cholesky(self.levels), True), residuals.ravel())
        shares = [
            level**2 * (shape @ weighted) for level, shape in zip(self.levels, self.shapes, strict=True)
        ]
        return np.asarray(np.sum(shares[3:], axis=0).reshape(-1, 3))

    @cached_property
    def _bands(self) -> Floats:
        """Each shape's lower diagonals, as LAPACK stores them."""
        return np.array(
            [[np.pad(each.diagonal(-k), (0, k)) for k in range(_DIAGONALS)] for each in self.shapes]
        )

    def _cholesky(self, levels: Floats) -> Floats:
        summed = np.tensordot(levels**2, self._bands, 1)
        summed[0] *= 1 + 1e-10  # The second differences of a long path are nearly singular.
        return np.asarray(cholesky_banded(summed, lower=True))


def _differences(count: int) -> sparse.dia_array:
    return sparse.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(count - 1, count))
