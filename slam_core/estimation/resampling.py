"""Drawing particles by weight."""

import numpy as np

from slam_core.arrays import Floats, Ints


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling: evenly spaced draws from one random start. The weights sum to 1."""
    marks = (rng.random() + np.arange(count)) / count
    return np.asarray(np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1))
