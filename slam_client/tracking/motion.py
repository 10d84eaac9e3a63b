"""Frame times without jitter, and the constant-velocity model that predicts the next pose."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace
from statistics import median

from slam_core.geometry.transforms import Rigid, Similarity

_REMEMBERED_INTERVALS = 15
_MAX_JITTER_PERIODS = 0.3  # USB cameras reach 0.2, which would be a 20% error in every speed.
_MAX_EXTRAPOLATED_STEPS = 4.0  # A hand-held camera does not keep its velocity for longer.


class FrameClock:
    """Removes jitter from time stamps. Frames are exposed at a steady rate, but stamped on arrival."""

    def __init__(self) -> None:
        self._intervals_s: deque[float] = deque(maxlen=_REMEMBERED_INTERVALS)
        self._stamp_s: float | None = None
        self._time_s = 0.0
        self.frames = 0

    def steady(self, stamp_s: float) -> float:
        """Seconds since the first frame. An interval near a multiple of the frame period is rounded to it."""
        if self._stamp_s is not None:
            interval_s = stamp_s - self._stamp_s
            self._intervals_s.append(interval_s)
            period_s = median(self._intervals_s)
            whole_s = period_s * max(round(interval_s / period_s), 1)
            is_jitter = abs(whole_s - interval_s) < _MAX_JITTER_PERIODS * period_s
            self._time_s += whole_s if is_jitter else interval_s
        self._stamp_s = stamp_s
        self.frames += 1
        return self._time_s


@dataclass(frozen=True, eq=False)
class Motion:
    """The time and pose of the last tracked frame, and the step that led to it. By default, at rest."""

    time_s: float
    pose: Rigid = field(default_factory=Rigid)
    step: Rigid = field(default_factory=Rigid)
    """`previous_from_camera`."""
    step_s: float = 1.0

    def elapsed_s(self, time_s: float) -> float:
        """The time since this frame, and at least a millisecond, since speeds are divided by it."""
        return max(time_s - self.time_s, 1e-3)

    def predict(self, time_s: float) -> Rigid:
        """The pose at a later time, if the camera keeps its velocity."""
        steps = min((time_s - self.time_s) / self.step_s, _MAX_EXTRAPOLATED_STEPS)
        pose = self.pose @ self.step.scaled(steps)
        # Extrapolating amplifies rounding errors. A Newton step restores orthonormality, faster than an SVD.
        turn = pose.rotation
        return Rigid(1.5 * turn - 0.5 * turn @ turn.T @ turn, pose.translation)

    def to(self, time_s: float, pose: Rigid) -> Motion:
        """The motion after one more tracked frame."""
        return Motion(time_s, pose, self.pose.inverse() @ pose, self.elapsed_s(time_s))

    def moved(self, change: Similarity) -> Motion:
        """The same motion in a map that has been moved and scaled."""
        step = Rigid(self.step.rotation, change.scale * self.step.translation)
        return replace(self, pose=change.move(self.pose), step=step)
