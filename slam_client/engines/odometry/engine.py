"""An external tracker in place of ours. Its poses are the local frame, and the server takes out their drift.

`world_from_local` is a random walk whose variance grows with the distance travelled. Each fix moves it
by the Kalman gain, so a weak fix counts for little and a good one for nearly all.
"""

import bisect
import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from slam_client.engines.interface import FinalPose, Input, Placement, Setup
from slam_client.engines.mapless import MaplessEngine
from slam_client.engines.odometry.settings import OdometrySettings
from slam_client.sparse_map import LocalMapState
from slam_client.spool import Spool
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import Fix, KeyframeAnswer


@dataclass(frozen=True, eq=False)
class _Correction:
    """The filter's state after an accepted fix."""

    time_s: float
    world_from_local: Similarity
    local_position: Floats
    variance: float
    """That of the position in the world."""


class OdometryEngine(MaplessEngine):
    def __init__(self, setup: Setup, metric: bool) -> None:
        self._settings = OdometrySettings()
        self._frames = Spool[tuple[float, Rigid]]()
        self._previous: Rigid | None = None
        self._corrections = Spool[_Correction]()
        self._latest: _Correction | None = None
        self._drift: Drift | None = None
        """Starts at the last accepted fix, or before any at the first pose."""
        self._unconfirmed: Similarity | None = None
        """The `world_from_local` of a fix that failed the gate. It is false, or the device has jumped."""
        self._disagreement = 0.0
        """Half the distance to that fix. It is added to the position's sigma until the next one."""
        self._recent_positions: deque[tuple[Floats, Floats]] = deque(maxlen=self._settings.scale_fixes)
        """Those of the last fixes: in the local frame, and in the world."""
        super().__init__(setup, metric, self._settings.keyframe_interval_s)

    def state(self, keyframe_id: int = 0) -> LocalMapState:
        return LocalMapState(True, self._latest.world_from_local if self._latest else None)

    def track(self, frame: Input) -> Placement | None:
        pose = frame.odometry
        if pose:
            self._add_keyframe_if_due(frame, pose)
        if focal_px := self._poll().focal_px:
            self.camera = self.camera.zoomed(focal_px / self.camera.focal_px)
        if pose is None:
            return None
        previous = self._previous or pose
        self._previous = pose
        self._frames.append((frame.time_s, pose))
        return Placement(0, self.state(), pose, previous, len(self._anchors), self._uncertainty(pose))

    def uncertainty(self, keyframe_id: int) -> Uncertainty:
        return self._uncertainty(self.keyframes.pose(keyframe_id))

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None:
        fix = answer.fix
        by_server = answer.world_from_local or self.state().world_from_local
        if fix is None or by_server is None or answer.keyframe_id not in self.keyframes:
            return
        local = frame_when_sent.move(Rigid())
        time_s = self._keyframe_times_s[answer.keyframe_id]
        proposed = Similarity.between(fix.world_from_camera, local, by_server.scale)
        variance = fix.position_sigma**2
        if self._latest:
            held = self._latest.world_from_local
            predicted = held.move(local)
            predicted_variance = self._predicted_variance(self._latest, local, time_s)
            if self._agrees(predicted, fix, predicted_variance):
                gain = predicted_variance / (predicted_variance + variance)
                scale = held.scale * (by_server.scale / held.scale) ** self._settings.server_scale_gain
                pose = predicted.towards(fix.world_from_camera, gain)
                proposed = Similarity.between(pose, local, self._scale(local, fix, scale))
                variance *= gain
            elif self._unconfirmed and self._agrees(
                self._unconfirmed.move(local), fix, predicted_variance + variance
            ):
                self._recent_positions.clear()
            else:
                self._unconfirmed = proposed
                self._disagreement = math.dist(predicted.translation, fix.world_from_camera.translation) / 2
                return
        self._latest = _Correction(time_s, proposed, local.translation, variance)
        self._corrections.append(self._latest)
        self._recent_positions.append((local.translation, fix.world_from_camera.translation))
        self._unconfirmed = None
        self._disagreement = 0.0
        self._anchors = answer.anchors.points
        self._drift = Drift.at_fix(fix, answer.anchors.of(answer.keyframe_id), time_s)

    def finish(self) -> list[FinalPose]:
        """Each pose is interpolated between the corrections before and after it."""
        self.close()
        corrections = list(self._corrections)
        return [FinalPose(t, 0, pose, _interpolated(corrections, t, pose)) for t, pose in self._frames]

    def _uncertainty(self, local: Rigid) -> Uncertainty:
        """The last fix's, plus the odometry's drift over the furthest that it has been from there."""
        pose = (self.state().world_from_local or Similarity()).move(local)
        drift = self._drift or Drift(pose, Uncertainty(0.0, 0.0), 0.0)
        self._drift = drift = replace(drift, reach=max(drift.reach, drift.distance(pose)))
        share = self._settings.typical_drift_share
        angle = math.atan2(share * drift.reach, drift.depth) if drift.depth else share
        position_sigma = math.hypot(share * drift.reach, self._disagreement)
        return drift.uncertainty(pose).plus(position_sigma, math.degrees(angle))

    def _scale(self, local: Rigid, fix: Fix, by_server: float) -> float:
        """The scale from how far the fixes lie apart, once that is exact or clearly contradicts the server's.

        The server's own scale rests on the odometry's orientations, and mistakes their drift for parallax.
        """
        settings = self._settings
        positions = [*self._recent_positions, (local.translation, fix.world_from_camera.translation)]
        in_local, in_world = np.linalg.norm(np.std(positions, axis=0), axis=1)
        is_exact = in_world > settings.exact_scale_sigmas * fix.position_sigma
        is_rough = in_world > settings.rough_scale_sigmas * fix.position_sigma
        misfit = abs(in_world - by_server * in_local)
        contradicts = is_rough and misfit > settings.contradiction_sigmas * fix.position_sigma
        return float(in_world / in_local) if in_local and (is_exact or contradicts) else by_server

    def _predicted_variance(self, last: _Correction, local: Rigid, time_s: float) -> float:
        """The variance of the position that the odometry predicts."""
        travelled = last.world_from_local.scale * math.dist(local.translation, last.local_position)
        by_time = self._settings.drift_m_per_s * (time_s - last.time_s)
        return last.variance + (self._settings.max_drift_share * travelled + by_time) ** 2

    def _agrees(self, predicted: Rigid, fix: Fix, variance: float) -> bool:
        """The gate. A fix's sigma counts double, since it leaves out the map's own error."""
        error = predicted.inverse() @ fix.world_from_camera
        limit = self._settings.gate_sigmas * math.sqrt(variance + (2 * fix.position_sigma) ** 2)
        return bool(np.linalg.norm(error.translation) < limit and error.angle_deg < self._settings.gate_deg)


def _interpolated(corrections: list[_Correction], time_s: float, local: Rigid) -> Rigid | None:
    after = bisect.bisect(corrections, time_s, key=lambda correction: correction.time_s)
    if not (around := corrections[max(after - 1, 0) : after + 1]):
        return None
    start, end = around[0], around[-1]
    share = (time_s - start.time_s) / (end.time_s - start.time_s) if end.time_s > start.time_s else 0.0
    return start.world_from_local.move(local).towards(end.world_from_local.move(local), share)
