"""The ways of extracting a query's features, from the cheapest to the last resort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_core.features.extractor import ExtractionSettings
from slam_core.geometry.camera import Camera

_GUIDED_SIFT = ExtractionSettings(max_pixels=130_000, max_features=800)  # Guided matching needs no more.
_COARSE_SIFT = ExtractionSettings(max_pixels=43_000, max_features=400)
_DETAILED_SIFT = ExtractionSettings(max_pixels=480_000, max_features=6000, faint=True)
_MIN_FOCAL_PX = 380.0  # A wide lens is shrunk no further: with coarser pixels its poses lose exactness.
_LEARNED_PIXELS, _LEARNED_FEATURES = 230_000, 1200
_RETRY_EVERY, _CROWDED_RETRY_EVERY = 8, 4


@dataclass(frozen=True)
class Strategy:
    learned: bool
    scale: float = 1.0
    """Of the image's sides, against the usual size. For SIFT, above 1 means all the detail there is."""
    turn_deg: float = 0.0
    """Beyond the roll that gravity gives."""

    def settings(
        self, camera: Camera, usual: ExtractionSettings, roll_deg: float, guided: bool
    ) -> ExtractionSettings:
        """How to extract. `usual` is the setting for SIFT, and `guided` says that a pose is known."""
        pixels = camera.width * camera.height
        if self.learned:
            pixels = round(min(pixels, _LEARNED_PIXELS) * self.scale**2)
            return ExtractionSettings(
                min_pixels=pixels,
                max_pixels=max(pixels, 64 * 64),
                max_features=round(_LEARNED_FEATURES * self.scale**2),
                roll_deg=(roll_deg + self.turn_deg) % 360,
            )
        if self.scale > 1:
            return _DETAILED_SIFT
        if self.scale < 1:
            return _COARSE_SIFT
        if guided:
            return _GUIDED_SIFT
        wide = min(pixels * (_MIN_FOCAL_PX / camera.focal_px) ** 2, _DETAILED_SIFT.max_pixels)
        growth = float(np.clip(min(wide, pixels) / usual.max_pixels, 1, None))
        return ExtractionSettings(
            max_pixels=round(usual.max_pixels * growth), max_features=round(usual.max_features * growth)
        )


SIFT_USUAL, LEARNED_USUAL = Strategy(learned=False), Strategy(learned=True)
SIFT_COARSE = Strategy(learned=False, scale=0.5)
_SIFT_DETAILED, _LEARNED_SMALL, _LEARNED_LARGE = (
    Strategy(False, 2.0),
    Strategy(True, 0.65),
    Strategy(True, 1.4),
)
_COSTLY = (_SIFT_DETAILED, _LEARNED_SMALL, _LEARNED_LARGE)
_COSTLY_IN_TURN = (_SIFT_DETAILED, _LEARNED_LARGE, _SIFT_DETAILED, _LEARNED_SMALL)
_QUARTER_TURNS = tuple(Strategy(True, 0.8, turn_deg) for turn_deg in (90, 270, 180))


def escalation(first: Strategy | None, knows_gravity: bool) -> list[Strategy]:
    """Every strategy, in the order in which a single image tries them."""
    turns = () if knows_gravity else _QUARTER_TURNS
    return list(dict.fromkeys([first or SIFT_USUAL, SIFT_USUAL, LEARNED_USUAL, *_COSTLY, *turns]))


def keyframe_escalation(
    first: Strategy | None, costly_turn: int | None, knows_gravity: bool
) -> list[Strategy]:
    """The few that a keyframe tries. A session's keyframes take the costly ones in turn, so none is late."""
    ladder = [first] if first and first in _COSTLY else [first or SIFT_USUAL, SIFT_USUAL, LEARNED_USUAL]
    if costly_turn is not None:
        costly = _COSTLY_IN_TURN if knows_gravity else _COSTLY_IN_TURN + _QUARTER_TURNS
        ladder.append(costly[costly_turn % len(costly)])
    return list(dict.fromkeys(ladder))


class StrategyMemory:
    """Which strategy worked for the last images of one camera, and so is worth trying first.

    SIFT at the usual size is the most exact for its cost, so now and then it gets another chance.
    """

    def __init__(self) -> None:
        self.first: Strategy | None = None
        self._fixes = self._failures = 0

    @property
    def coarse_first(self) -> bool:
        """Whether a small image may do: nothing has failed, and SIFT has been enough."""
        return not self._failures and self.first in (None, SIFT_USUAL)

    def costly_turn(self, crowded: bool) -> int | None:
        """Which costly strategy the next keyframe may try. While others wait for a core, mostly none."""
        if not crowded:
            return self._failures
        turn, rest = divmod(self._failures, _CROWDED_RETRY_EVERY)
        return turn if rest == 1 else None

    def record(self, fixed: bool, worked: Strategy | None) -> None:
        self._failures = 0 if fixed else self._failures + 1
        if worked:
            self._fixes += 1
            self.first = worked if self._fixes % _RETRY_EVERY else None
        elif self._failures % _RETRY_EVERY == _RETRY_EVERY - 1:
            self.first = None
