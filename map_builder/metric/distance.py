"""A map's scale from two places in it and the distance between them."""

import numpy as np

from map_builder.metric.settings import MetricSettings
from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.maps.picking import Pick, surface_at
from slam_core.maps.reconstruction import Reconstruction


def scale_by_distance(
    reconstruction: Reconstruction, first: Pick, second: Pick, metres: float
) -> tuple[float, float]:
    """As `scale_by_points`, for the surface under two pixels."""
    ends = np.array([surface_at(reconstruction, pick)[0] for pick in (first, second)])
    return scale_by_points(ends, metres, reconstruction.poses[1])


def scale_by_points(
    ends: Floats, metres: float, centres: Floats, settings: MetricSettings = MetricSettings()
) -> tuple[float, float]:
    """The scale at which the two `ends` are `metres` apart, and its sigma as a share of itself.

    The sigma is that of marking the ends from the nearest of the views' `centres`. `metres` is exact.
    """
    if not 0 < metres < np.inf:
        raise InputError(f"a distance needs a positive length, not {metres:g} m: give it in metres")
    length = float(np.linalg.norm(ends[1] - ends[0]))
    depths = np.linalg.norm(ends[:, None] - centres, axis=2).min(axis=1)
    error = settings.pick_sigma_of_depth * float(np.linalg.norm(depths))
    if not length > error:
        raise InputError("a distance needs two different places: choose them further apart")
    return metres / length, error / length
