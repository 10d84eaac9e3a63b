"""Signs that a video's path is not in one piece. Each marks steps, from one view to the next."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from slam_core.arrays import Floats, Mask

_JUMP, _PACE_STEPS = 5.0, 11
_VISIBLE_STEP = 0.1  # Of the depth. A camera that stands and then shifts a little has not jumped.
_BREAK, _BREAK_STEPS = np.log(3.0), 5


def jumps(times_s: Floats, centres: Floats, depths: Floats) -> Mask:
    """Steps that are several times as fast as those round them, and long enough to matter."""
    if len(times_s) < 4:
        return np.zeros(max(len(times_s) - 1, 0), bool)
    steps = np.linalg.norm(np.diff(centres, axis=0), axis=1)
    paces = steps / np.maximum(np.diff(times_s), 1e-6)
    fast = paces > _JUMP * median_filter(paces, _PACE_STEPS, mode="mirror")
    return np.asarray(fast & ~(steps < _VISIBLE_STEP * np.fmin(depths[:-1], depths[1:])))


def scale_breaks(times_s: Floats, centres: Floats, depths: Floats) -> Mask:
    """Steps across which the scene's depth and the camera's pace both grow severalfold, or both shrink."""
    breaks, known = np.zeros(max(len(times_s) - 1, 0), bool), np.flatnonzero(np.isfinite(depths))
    if len(breaks) <= 2 * _BREAK_STEPS or len(known) == 0:
        return breaks
    paces = np.linalg.norm(np.diff(centres, axis=0), axis=1) / np.maximum(np.diff(times_s), 1e-6)
    logs = np.log([paces + 1e-12, np.interp(np.arange(len(paces)) + 0.5, known, depths[known])])
    levels = np.median(sliding_window_view(logs, _BREAK_STEPS, axis=1), axis=2)
    changes = levels[:, _BREAK_STEPS + 1 :] - levels[:, : -_BREAK_STEPS - 1]
    breaks[_BREAK_STEPS:-_BREAK_STEPS] = (changes > _BREAK).all(axis=0) | (changes < -_BREAK).all(axis=0)
    return breaks
