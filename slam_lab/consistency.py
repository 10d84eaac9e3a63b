"""Whether a run's sigmas tell the truth about its errors."""

from pathlib import Path

import numpy as np

from slam_core.readers.poses import read_trajectory
from slam_core.trajectory import Trajectory
from slam_lab.evaluation import evaluate


def sigma_figures(run: Path, reference: Trajectory) -> dict[str, float]:
    """Compare `uncertainty.csv` with the errors of `live.txt`, with no alignment."""
    live = read_trajectory(run / "live.txt")
    found = evaluate(live, reference)
    table = np.loadtxt(run / "uncertainty.csv", delimiter=",", skiprows=1)
    sigmas = table[live.nearest(found.estimate.times_s)[0], 1]
    return {
        "sigma_median_m": float(np.median(sigmas)),
        "sigma_over_error": float(np.median(sigmas) / np.median(found.errors_m)),
        "within_three_sigmas": float(np.mean(found.errors_m <= 3 * sigmas)),
    }
