"""The sigmas of a trajectory's poses as a table, and which poses are close in time to a map fix."""

from pathlib import Path

import numpy as np

from slam_core.arrays import Floats, Mask
from slam_core.storage.files import write_csv

SIGMA_COLUMNS = ("position_sigma", "orientation_sigma_deg")
SUPPORT_S = 1.0
"""A pose counts as supported by the map if there is a fix within this time of it."""


def write_uncertainty(path: Path, times_s: Floats, sigmas: Floats, supported: Mask) -> None:
    """Write one row a pose. `sigmas` (n, 2) are of position, and of orientation in degrees."""
    rows = zip(times_s.round(6), *sigmas.round(5).T, supported.astype(int), strict=True)
    write_csv(path, ("timestamp", *SIGMA_COLUMNS, "supported"), rows)


def unsupported_stretches(times_s: Floats, supported: Mask) -> list[list[float]]:
    """The first and the last time of each run of poses that the map does not support."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], ~supported, [0]]))).reshape(-1, 2)
    return [[float(times_s[start]), float(times_s[end - 1])] for start, end in edges]
