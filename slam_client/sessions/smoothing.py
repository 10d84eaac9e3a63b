"""A pose for drawing with: corrections fade in, while the camera's own motion passes at once."""

import math

from slam_core.geometry.transforms import Rigid

_FADE_S = 0.4


class Smoother:
    def __init__(self) -> None:
        self._shown: tuple[object, float, Rigid] | None = None

    def smooth(self, frame_name: object, time_s: float, pose: Rigid, previous: Rigid) -> Rigid:
        """The pose to draw with. `previous` is the last frame's pose after any correction.

        In a newly named frame nothing fades.
        """
        if self._shown and self._shown[0] == frame_name:
            _, shown_at_s, shown = self._shown
            pose = pose @ (previous.inverse() @ shown).scaled(math.exp((shown_at_s - time_s) / _FADE_S))
        self._shown = (frame_name, time_s, pose)
        return pose

    def reset(self) -> None:
        self._shown = None
