"""The robust losses of the solvers, and a Gauss-Newton step under one."""

import numpy as np

from slam_core.arrays import Floats

CAUCHY_SIGMAS = 2.0
"""The Cauchy loss's width: a residual of this many sigmas gets half its weight."""
HUBER_SIGMAS = 1.5
"""Where the Huber loss turns linear. The live mapper uses it, as it converges from a guessed depth."""


def cauchy_cost(squares: Floats, width: float = CAUCHY_SIGMAS) -> float:
    """The total loss of residuals with these squared Mahalanobis distances. An infinite width sums them."""
    return float(np.sum(squares if width == np.inf else width**2 * np.log1p(squares / width**2)))


def robust_step(jacobians: Floats, residuals: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
    """The Gauss-Newton step under the Cauchy loss, and its covariance, for Jacobians (n, 2, k)."""
    squares = (residuals**2).sum(axis=1) / sigmas**2
    roots = 1 / (sigmas * np.sqrt(1 + squares / CAUCHY_SIGMAS**2))
    rows = (jacobians * roots[:, None, None]).reshape(-1, jacobians.shape[2])
    hessian = rows.T @ rows
    covariance = np.linalg.inv(hessian + np.diag(1e-12 * np.diag(hessian) + 1e-18))
    return covariance @ (rows.T @ (residuals * roots[:, None]).ravel()), covariance
