"""A pose for drawing with: corrections fade in, while the camera's own motion passes at once."""

import math

from slam_core.geometry.transforms import Rigid


class Smoother:
    def __init__(self, fade_s: float) -> None:
        self._fade_s = fade_s
        self._shown: tuple[object, float, Rigid] | None = None

    def smooth(self, frame_name: object, time_s: float, pose: Rigid, previous: Rigid) -> Rigid:
        """The pose to draw with. `previous` is the last frame's pose after any correction.

        Nothing fades when `frame_name` changes, since the two poses are then in different frames.
        """
        if self._shown and self._shown[0] == frame_name:
            _, shown_at_s, shown = self._shown
            pose = pose @ (previous.inverse() @ shown).scaled(math.exp((shown_at_s - time_s) / self._fade_s))
        self._shown = (frame_name, time_s, pose)
        return pose

    def reset(self) -> None:
        self._shown = None
