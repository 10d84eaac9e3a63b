"""Scale and up from a device's own poses, such as WebXR's.

They are in metres and level, but they drift, jump when the device relocalizes, and start again after a
reload. So they are compared with the views only over a few seconds at a time, and a window with a jump fits
too badly to count.
"""

from itertools import pairwise

import numpy as np

from map_builder.metric.measurement import Measurement, weighted_mean
from map_builder.metric.settings import MetricSettings
from slam_core.arrays import Floats, unit
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import nearest_rotation

_SOURCE = "the device's poses"
_MIN_WINDOW_SIGMA = 0.005  # So that no window that fits well by chance outweighs the rest.


def measure_by_poses(path: Trajectory, device: Trajectory, settings: MetricSettings) -> Measurement | str:
    """The measurement, or why the poses are of no use."""
    poses = {row: pose for row, time_s in enumerate(path.times_s) if (pose := device.at(time_s))}
    if len(poses) < settings.min_views:
        return f"the device has poses for only {len(poses)} views"
    path = path[np.array(list(poses))]
    device = Trajectory.of(zip(path.times_s, poses.values(), strict=True))
    path_from_device = path.rotations @ device.rotations.transpose(0, 2, 1)
    ups = path_from_device[:, :, 2]
    up = unit(np.median(ups, axis=0))
    scatter_deg = float(np.degrees(np.median(np.linalg.norm(ups - up, axis=1))))
    if scatter_deg > settings.max_device_up_scatter_deg:
        return f"the device's poses turn otherwise than the pictures, by {scatter_deg:.0f}°"
    up_sigma_deg = float(np.hypot(scatter_deg, settings.device_up_sigma_deg))
    windows = _windows(path.times_s, settings)
    fits = np.array([_fit(path.positions[w], device.positions[w], path_from_device[w]) for w in windows])
    fits = fits[fits[:, 1] < settings.max_window_misfit]
    if not len(fits):
        return Measurement(None, None, up, up_sigma_deg, _SOURCE)
    log_scale, sigma = weighted_mean(np.log(fits[:, :1]), np.hypot(fits[:, 1], _MIN_WINDOW_SIGMA))
    sigma = float(np.hypot(sigma, settings.device_scale_sigma))
    return Measurement(float(np.exp(log_scale[0])), sigma, up, up_sigma_deg, _SOURCE)


def _windows(times_s: Floats, settings: MetricSettings) -> list[slice]:
    """Consecutive runs of views. Those left over at the end join the last."""
    starts = [0]
    while True:
        in_time = int(np.searchsorted(times_s, times_s[starts[-1]] + settings.window_s))
        end = max(in_time, starts[-1] + settings.min_window_views)
        if end + settings.min_window_views > len(times_s):
            return [slice(*ends) for ends in pairwise([*starts, len(times_s)])]
        starts.append(end)


def _fit(centres: Floats, in_metres: Floats, path_from_device: Floats) -> tuple[float, float]:
    """The ratio of the two paths' extents, and what then remains between them as a share of the extent.

    The rotation comes from the orientations, so even a straight walk tests the device's positions.
    """
    seen = (centres - centres.mean(axis=0)).ravel()
    tracked = (
        (in_metres - in_metres.mean(axis=0)) @ nearest_rotation(path_from_device.sum(axis=0)).T
    ).ravel()
    if not (seen.any() and tracked.any()):
        return 1.0, np.inf
    return float(np.linalg.norm(tracked) / np.linalg.norm(seen)), float(
        np.linalg.norm(unit(tracked) - unit(seen))
    )
