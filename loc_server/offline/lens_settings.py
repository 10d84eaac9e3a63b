"""Pooling what one camera's pictures say about its intrinsics, though it may have zoomed between them.

Pictures are grouped into settings as in a Chinese restaurant process: each joins the setting that predicts
its likelihood best, or starts a new one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from slam_core.estimation.intrinsics import ZOOM, Correction, IntrinsicsPrior, Likelihood

_NEW_SETTING = 0.2
"""The odds of a picture having a setting of its own, against sharing that of one given other picture."""
_SHARED_ERROR = Correction.within(0.004, 0.004, 0.002)
"""What no number of pictures averages away: the map's own distortion, and a rolling shutter."""
_KEPT_SETTINGS = 16
"""Bounds the time over a long recording with a zoom lens. The settings with most pictures stay."""


@dataclass(eq=False)
class _Setting:
    likelihood: Likelihood = field(default_factory=Likelihood)
    pictures: dict[Likelihood, Likelihood] = field(default_factory=dict)
    """Those of the latest call of `add`, and what each added to the likelihood."""
    count: int = 0
    most_information: float = 0.0
    """On the focal length, of any one picture."""

    def add(self, picture: Likelihood) -> None:
        """A picture is weighted by the best one's sigma over its own.

        One that hardly shows its focal length is also biased towards a long one, which does not average out.
        """
        information = max(float(picture.information[ZOOM, ZOOM]), 1e-9)
        self.most_information = max(self.most_information, information)
        weight = math.sqrt(information / self.most_information)
        self.pictures[picture] = Likelihood(weight * picture.information, weight * picture.vector)
        self.likelihood += self.pictures[picture]
        self.count += 1


class LensSettings:
    """The settings at which one camera took its pictures."""

    def __init__(self, prior: IntrinsicsPrior) -> None:
        """`prior` is for a picture on its own."""
        self._prior = prior
        self._settings: list[_Setting] = []

    def add(self, pictures: Sequence[Likelihood]) -> None:
        """Assign more pictures to settings, the most informative first."""
        self._settings = sorted(self._settings, key=lambda setting: -setting.count)[:_KEPT_SETTINGS]
        for setting in self._settings:
            setting.pictures = {}
        for picture in sorted(pictures, key=lambda each: -each.information[ZOOM, ZOOM]):
            chosen = max([*self._settings, _Setting()], key=lambda each: self._log_odds(each, picture))
            if not chosen.count:
                self._settings.append(chosen)
            chosen.add(picture)

    def prior(self, without: Likelihood | None = None) -> IntrinsicsPrior:
        """For a new picture, or for one of those last added, which is then left out."""
        parts = [(_NEW_SETTING, self._prior)]
        for setting in self._settings:
            if without is None or without not in setting.pictures:
                parts.append((setting.count, self._posterior(setting.likelihood)))
            elif setting.count > 1:
                others = setting.likelihood - setting.pictures[without]
                parts.append((setting.count - 1, self._posterior(others)))
        return IntrinsicsPrior.mixed(parts)

    def _posterior(self, pooled: Likelihood) -> IntrinsicsPrior:
        return self._prior.updated(pooled.blurred(_SHARED_ERROR))[0]

    def _log_odds(self, setting: _Setting, picture: Likelihood) -> float:
        predicted = self._posterior(setting.likelihood).updated(picture)[1]
        return math.log(setting.count or _NEW_SETTING) + predicted
