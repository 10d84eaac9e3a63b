"""How cameras are usually held, as a prior on the direction up.

Most are held with their rows level, and look ahead or somewhat down. Some lie on their side, and a drone's
may look straight down. A recording keeps to one habit, so the prior is a mixture over whole recordings.
"""

import numpy as np
from scipy.special import logsumexp

from slam_core.arrays import Floats

_LEVEL, _ON_ITS_SIDE, _NADIR = 0.877, 0.08, 0.04  # The shares of recordings. The rest are held anyhow.
_ROLL_SIGMA = np.radians(5.0)
_PITCH_SIGMAS = np.radians([45.0, 15.0])  # Below the horizon, and above it.
_NADIR_SIGMA = np.radians(8.0)
_INDEPENDENT_VIEWS = 2.0  # A hand that rolls does so for long, so all the views weigh as this many.
_MAX_VIEWS = 32
_VERTICAL_PATH = 4.0  # The log of how much rarer a path is that goes straight up or down.


def log_prior_of_path(centres: Floats, ups: Floats) -> Floats:
    """The log-density of each of `ups`, given the views' centres: a long, straight path is seldom vertical.

    Without it, a walk down a street passes for a drone that looks down as it descends.
    """
    arms = centres - centres.mean(axis=0)
    rises = ((ups @ arms.T) ** 2).sum(axis=1) / max((arms**2).sum(), 1e-30)
    return np.asarray(-_VERTICAL_PATH * rises**2)


def log_prior(rotations: Floats, ups: Floats) -> Floats:
    """The log-density of each of `ups`, given the views' world-from-camera rotations. Uniform would be 0."""
    x, y, z = np.moveaxis(np.einsum("vij,ui->uvj", rotations[:: len(rotations) // _MAX_VIEWS + 1], ups), 2, 0)
    pitches = np.arcsin(np.clip(z, -1, 1))
    pitched = (pitches / _PITCH_SIGMAS[(pitches > 0).astype(int)]) ** 2

    def level(across: Floats, upwards: Floats) -> Floats:
        rolls = np.arctan2(across, upwards) * np.cos(pitches)
        return _log_density((rolls / _ROLL_SIGMA) ** 2 + pitched, _ROLL_SIGMA * _PITCH_SIGMAS.mean())

    habits = [
        np.log(_LEVEL) + level(x, -y),
        np.log(_ON_ITS_SIDE / 2) + level(y, x),
        np.log(_ON_ITS_SIDE / 2) + level(y, -x),
        np.log(_NADIR) + _log_density(((pitches + np.pi / 2) / _NADIR_SIGMA) ** 2, _NADIR_SIGMA**2),
        np.full(len(ups), np.log(1 - _LEVEL - _ON_ITS_SIDE - _NADIR)),
    ]
    return np.asarray(logsumexp(habits, axis=0))


def sphere(count: int) -> Floats:
    """Directions that are evenly spread, on a Fibonacci spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _log_density(squares: Floats, area: float) -> Floats:
    """From squared deviations (ups, views) in sigmas, whose product in radians is `area`."""
    return np.asarray(np.log(2 * _INDEPENDENT_VIEWS / area) - _INDEPENDENT_VIEWS / 2 * squares.mean(axis=1))
