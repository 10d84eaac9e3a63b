"""What the images have shown of the focal length, and whether that contradicts a calibration or itself.

Each window of keyframes gives one measurement. Those of windows that do not overlap are independent, and
are averaged by their information. If the later ones disagree with the earlier, the lens has changed.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from slam_core.settings import Settings

_KEPT_MEASUREMENTS = 60


class FocalTestSettings(Settings):
    """Ratios and sigmas are relative to the focal length."""

    window_keyframes: int = 12
    """The keyframes of one measurement. More measure better, cost more, and notice a zoom later."""
    vague_sigma: float = 0.008
    """While the evidence is vaguer than this, it is measured twice a window, and after every turn of"""
    turn_deg: float = 8.0
    """this angle. Only turns show the focal length, and a wrong one spoils the scale within the first."""
    model_sigma: float = 0.005
    """The error that remains with any amount of data, from an imperfect principal point and distortion."""
    contradiction_sigmas: float = 3.0
    """Lower corrects a calibration sooner, and overrules good ones more often."""
    change_sigmas: float = 4.0
    min_change_ratio: float = 0.04
    """Earlier and later evidence must differ by both to count as two lenses. Autofocus moves it by 2%."""


@dataclass(frozen=True)
class FocalMeasurement:
    """The logarithm of the focal length in pixels, from a run of keyframes."""

    first_keyframe: int
    last_keyframe: int
    log_focal: float
    sigma: float

    @staticmethod
    def mean(parts: Sequence[FocalMeasurement]) -> FocalMeasurement:
        """The mean of independent measurements in time order, weighted by their information."""
        information = sum(part.sigma**-2 for part in parts)
        log_focal = sum(part.log_focal * part.sigma**-2 for part in parts) / information
        return FocalMeasurement(
            parts[0].first_keyframe, parts[-1].last_keyframe, log_focal, information**-0.5
        )


class FocalEvidence:
    """The measurements of one lens."""

    def __init__(self, settings: FocalTestSettings) -> None:
        self._settings = settings
        self._measurements: deque[FocalMeasurement] = deque(maxlen=_KEPT_MEASUREMENTS)

    def add(self, measurement: FocalMeasurement) -> None:
        self._measurements.append(measurement)

    @property
    def sigma(self) -> float:
        return FocalMeasurement.mean(self._independent()).sigma if self._measurements else math.inf

    def contradicts(self, focal_px: float) -> bool:
        if not self._measurements:
            return False
        mean = FocalMeasurement.mean(self._independent())
        sigma = math.hypot(mean.sigma, self._settings.model_sigma)
        return abs(mean.log_focal - math.log(focal_px)) > self._settings.contradiction_sigmas * sigma

    def change(self) -> int | None:
        """The first keyframe of another lens: the split at which earlier and later evidence differ most."""
        parts = self._independent()
        most_sigmas = self._settings.change_sigmas
        first_keyframe = None
        for split in range(1, len(parts)):
            earlier = FocalMeasurement.mean(parts[:split])
            later = FocalMeasurement.mean(parts[split:])
            gap = abs(later.log_focal - earlier.log_focal)
            sigmas = gap / math.hypot(earlier.sigma, later.sigma, self._settings.model_sigma)
            if gap > self._settings.min_change_ratio and sigmas > most_sigmas:
                most_sigmas = sigmas
                first_keyframe = later.first_keyframe
        return first_keyframe

    def _independent(self) -> list[FocalMeasurement]:
        """The newest measurement and the earlier ones that share no keyframe, in time order."""
        chosen: list[FocalMeasurement] = []
        for measurement in reversed(self._measurements):
            if not chosen or measurement.last_keyframe < chosen[-1].first_keyframe:
                chosen.append(measurement)
        return chosen[::-1]
