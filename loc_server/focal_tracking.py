"""Following a session's focal length from keyframe to keyframe, also through a zoom or a change of lens.

This is a Kalman filter on the log focal length whose prediction has a heavy tail. The search does the
update, as it solves each pose under the prior that it is given.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from loc_server.search.estimation.priors import GUESSED
from slam_core.estimation.intrinsics import SAME_FOCAL, ZOOM, Correction, IntrinsicsPrior
from slam_core.wire.messages import Jpeg

_DRIFT = Correction.within(0.001)
"""From one keyframe to the next. More follows autofocus faster, and averages over fewer keyframes."""
_CHANGE_PROBABILITY = 0.02
"""That the lens has changed since the last keyframe."""


@dataclass(frozen=True)
class _Focal:
    """A focal length that does not depend on an image's size, its turn, or the client's present guess."""

    sides: float
    """In lengths of the image's longer side."""
    sigma: float

    @staticmethod
    def of(image: Jpeg, correction: Correction) -> _Focal:
        return _Focal(_sides(image) * correction.focal_factor, correction.focal_sigma)

    def prior(self, image: Jpeg) -> IntrinsicsPrior:
        known = Correction.zoomed(self.sides / _sides(image)).widened(Correction.within(self.sigma))
        return IntrinsicsPrior.of((1.0, known.widened(_DRIFT)))

    def agrees_with(self, other: _Focal) -> bool:
        return abs(math.log(self.sides / other.sides)) < SAME_FOCAL + math.hypot(self.sigma, other.sigma)


@dataclass
class FocalTracker:
    held: _Focal | None = None
    """The estimate in use. None while the client's own calibration stands, or nothing is known."""
    candidate: _Focal | None = None
    """The last keyframe's estimate, if it contradicted the one in use. A second that agrees is believed."""

    def prior(self, image: Jpeg, alone: IntrinsicsPrior) -> IntrinsicsPrior:
        """For the next keyframe, given that for its image `alone`.

        Only the focal length is left free, as a client can correct no more.
        """
        parts = [(1.0, alone)]
        if self.held:
            parts = [(1.0, self.held.prior(image)), (_CHANGE_PROBABILITY, GUESSED)]
        if self.candidate:
            parts.append((1.0, self.candidate.prior(image)))
        return IntrinsicsPrior.mixed(parts).only(ZOOM)

    def update(self, image: Jpeg, posterior: Correction) -> None:
        found = _Focal.of(image, posterior)
        in_use = self.held or (None if image.estimate_focal else _Focal.of(image, Correction()))
        if in_use and in_use.agrees_with(found):
            self.held = self.held and found
            self.candidate = None
        elif not in_use or (self.candidate and self.candidate.agrees_with(found)):
            self.held = found
            self.candidate = None
        else:
            self.candidate = found

    def factor(self, image: Jpeg) -> float | None:
        """What to multiply the image's focal length by. None if it is unknown, or the calibration stands."""
        return self.held.sides / _sides(image) if self.held else None


def _sides(image: Jpeg) -> float:
    return image.camera.focal_px / max(image.camera.width, image.camera.height)
