"""Finding discontinuities in a video's reconstructed path: jumps in position, and breaks in scale."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from slam_core.arrays import Floats, Mask
from slam_core.settings import Settings


class ContinuitySettings(Settings):
    """Smaller ratios find smaller faults, and flag a camera that really moved abruptly."""

    jump_speed_ratio: float = 5.0
    """A jump is a step this many times as fast as the median of the `jump_window_steps` round it."""
    jump_window_steps: int = 11
    min_jump_of_depth: float = 0.1
    """Shorter steps are never jumps: a camera may stand still and then shift a little."""
    scale_break_ratio: float = 3.0
    """At a scale break, the median speed and depth of `scale_window_steps` both change by this factor."""
    scale_window_steps: int = 5


@dataclass(frozen=True, eq=False)
class CameraPath:
    """Views in order of time. Both tests give one flag for each step from a view to the next."""

    times_s: Floats
    centres: Floats
    depths: Floats
    """Each view's median distance to its points, or NaN."""

    def jumps(self, settings: ContinuitySettings) -> Mask:
        lengths, speeds = self._steps()
        if len(speeds) < 3:
            return np.zeros(len(speeds), bool)
        usual = median_filter(speeds, settings.jump_window_steps, mode="mirror")
        short = lengths < settings.min_jump_of_depth * np.fmin(self.depths[:-1], self.depths[1:])
        return np.asarray((speeds > settings.jump_speed_ratio * usual) & ~short)

    def scale_breaks(self, settings: ContinuitySettings) -> Mask:
        speeds = self._steps()[1]
        window = settings.scale_window_steps
        breaks = np.zeros(len(speeds), bool)
        known = np.flatnonzero(np.isfinite(self.depths))
        if len(speeds) <= 2 * window or len(known) == 0:
            return breaks
        logs = np.log([speeds + 1e-12, np.interp(np.arange(len(speeds)) + 0.5, known, self.depths[known])])
        levels = np.median(sliding_window_view(logs, window, axis=1), axis=2)
        changes = (levels[:, window + 1 :] - levels[:, : -window - 1]) / np.log(settings.scale_break_ratio)
        breaks[window:-window] = (changes > 1).all(axis=0) | (changes < -1).all(axis=0)
        return breaks

    def _steps(self) -> tuple[Floats, Floats]:
        """Each step's length and speed."""
        lengths = np.linalg.norm(np.diff(self.centres, axis=0), axis=1)
        return lengths, lengths / np.maximum(np.diff(self.times_s), 1e-6)
