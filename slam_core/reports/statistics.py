"""Rounded statistics for summary files."""

import numpy as np


def percentile(values: list[float], rank: float) -> float | None:
    """The percentile to two decimals, or None if there are no values."""
    return round(float(np.percentile(values, rank)), 2) if values else None
