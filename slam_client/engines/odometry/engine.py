"""An external tracker in place of ours. Its poses are the local frame, and the server takes out their drift.

`world_from_local` is a random walk that wanders with the distance travelled. Each fix moves it by
the Kalman gain, so a weak fix counts for little and a good one for nearly all.
"""

from __future__ import annotations

import bisect
import math
from collections import deque
from dataclasses import replace

import numpy as np

from slam_client.engines.interface import FinalPose, Input, Placement, Setup
from slam_client.engines.mapless import MaplessEngine
from slam_client.sparse_map import LocalMapState
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import Fix, KeyframeAnswer

_DRIFT, _TYPICAL_DRIFT = 0.05, 0.025
"""As shares of the way travelled: the most that fixes are weighed against, and what is reported."""
_DRIFT_M_PER_S = 0.003
_SCALE_FIXES, _SCALE_SIGMAS = 12, 40.0
_ROUGH_SCALE_SIGMAS, _CONTRADICTION_SIGMAS = 10.0, 3.0
_GATE_SIGMAS, _GATE_DEG = 6.0, 8.0


class OdometryEngine(MaplessEngine):
    def __init__(self, setup: Setup, metric: bool) -> None:
        self._frames: list[tuple[float, Rigid]] = []
        self._corrections: list[tuple[float, Similarity]] = []
        self._last_fix: tuple[Rigid, float] = (Rigid(), 0.0)
        """The local pose of the last fix, and the variance that it left."""
        self._drift: Drift | None = None
        """From the last accepted fix, or before any from the first pose."""
        self._misfit = 0.0
        """Half the distance to a fix that contradicts the pose, until the next one tells which is right."""
        self._unconfirmed: Similarity | None = None
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=_SCALE_FIXES)
        """Positions of the last fixes: local, and in the world."""
        super().__init__(setup, metric)

    def state(self, keyframe_id: int = 0) -> LocalMapState:
        return LocalMapState(True, self._corrections[-1][1] if self._corrections else None)

    def track(self, frame: Input) -> Placement | None:
        assert self._uplink is not None
        if frame.odometry and self._log.is_due(frame.time_s):
            self._uplink.offer(self._log.add(frame, self.camera, frame.odometry), self)
        self._uplink.poll(self)
        self._link_updates.append(link_update := self._uplink.take_link_updates())
        if link_update.focal_px:
            self.camera = self.camera.zoomed(link_update.focal_px / self.camera.focal_px)
        if frame.odometry is None:
            return None
        self._frames.append((frame.time_s, frame.odometry))
        previous, uncertainty = self._frames[-2:][0][1], self._uncertainty(frame.odometry)
        return Placement(0, self.state(), frame.odometry, previous, len(self._anchors), uncertainty)

    def uncertainty(self, keyframe_id: int) -> Uncertainty:
        return self._uncertainty(self.keyframes.pose(keyframe_id))

    def _uncertainty(self, local: Rigid) -> Uncertainty:
        """The last fix's, and the odometry's drift over the furthest that it has been from there."""
        pose = (self.state().world_from_local or Similarity()).move(local)
        drift = self._drift or Drift(pose, Uncertainty(0.0, 0.0), 0.0)
        self._drift = drift = replace(drift, reach=max(drift.reach, drift.distance(pose)))
        wander = _TYPICAL_DRIFT * drift.reach
        wander_deg = (
            math.degrees(math.atan2(wander, drift.depth)) if drift.depth else math.degrees(_TYPICAL_DRIFT)
        )
        return drift.uncertainty(pose).plus(math.hypot(wander, self._misfit), wander_deg)

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        held, fix = self.state().world_from_local, answer.fix
        if (
            fix is None
            or answer.keyframe_id not in self.keyframes
            or not (scaled := answer.world_from_local or held)
        ):
            return
        local = frame_when_sent.move(Rigid())
        time_s = self._log.times_s[answer.keyframe_id]
        proposed = Similarity.between(fix.world_from_camera, local, scaled.scale)
        variance = fix.position_sigma**2
        if held:
            predicted_variance = self._predicted_variance(held, local, time_s)
            if _agree(held.move(local), fix, predicted_variance):
                gain = predicted_variance / (predicted_variance + variance)
                pose = held.move(local).towards(fix.world_from_camera, gain)
                scale = self._scale(local, fix, held.scale * (scaled.scale / held.scale) ** 0.3)
                proposed = Similarity.between(pose, local, scale)
                variance = gain * variance
            elif not (
                self._unconfirmed
                and _agree(self._unconfirmed.move(local), fix, predicted_variance + variance)
            ):
                self._unconfirmed = proposed  # A false fix, or the device has jumped. The next will tell.
                self._misfit = math.dist(held.move(local).translation, fix.world_from_camera.translation) / 2
                return
            else:
                self._recent.clear()
        self._recent.append((local.translation, fix.world_from_camera.translation))
        self._unconfirmed, self._last_fix, self._anchors = None, (local, variance), answer.anchors.points
        self._corrections.append((time_s, proposed))
        self._drift, self._misfit = Drift.at_fix(fix, answer.anchors.of(answer.keyframe_id), time_s), 0.0

    def _scale(self, local: Rigid, fix: Fix, by_server: float) -> float:
        """The scale from how far the fixes lie apart, once that is exact or clearly contradicts the server's.

        The server's own scale rests on the odometry's orientations, and takes their drift for parallax.
        """
        positions = np.array([*self._recent, (local.translation, fix.world_from_camera.translation)])
        in_local, in_world = np.linalg.norm(positions.std(axis=0), axis=1)
        is_exact = in_world > _SCALE_SIGMAS * fix.position_sigma
        contradicts = abs(in_world - by_server * in_local) > _CONTRADICTION_SIGMAS * fix.position_sigma
        is_long = in_world > _ROUGH_SCALE_SIGMAS * fix.position_sigma
        return (
            float(in_world / in_local) if in_local and (is_exact or (is_long and contradicts)) else by_server
        )

    def _predicted_variance(self, held: Similarity, local: Rigid, time_s: float) -> float:
        """The variance of the position that the odometry predicts."""
        last, variance = self._last_fix
        travelled = held.scale * float(np.linalg.norm(local.translation - last.translation))
        return variance + (_DRIFT * travelled + _DRIFT_M_PER_S * (time_s - self._corrections[-1][0])) ** 2

    def finish(self) -> list[FinalPose]:
        self.close()
        times_s = [time_s for time_s, _ in self._corrections]
        return [
            FinalPose(time_s, 0, pose, self._between_fixes(times_s, time_s, pose))
            for time_s, pose in self._frames
        ]

    def _between_fixes(self, times_s: list[float], time_s: float, pose: Rigid) -> Rigid | None:
        after = bisect.bisect(times_s, time_s)
        if not (around := self._corrections[max(after - 1, 0) : after + 1]):
            return None
        (start_s, start), (end_s, end) = around[0], around[-1]
        return start.move(pose).towards(
            end.move(pose), (time_s - start_s) / (end_s - start_s) if end_s > start_s else 0.0
        )


def _agree(predicted: Rigid, fix: Fix, variance: float) -> bool:
    miss = predicted.inverse() @ fix.world_from_camera
    near = np.linalg.norm(miss.translation) < _GATE_SIGMAS * np.sqrt(variance + 4 * fix.position_sigma**2)
    return bool(near and miss.angle_deg < _GATE_DEG)
