"""The results of a run of the client, and their summary."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from slam_client.engines.interface import FinalPose
from slam_client.link.updates import STAGES, RoundTrip
from slam_client.playback.local_maps import Restart, local_paths
from slam_client.sessions.session import Estimate, State
from slam_core.arrays import Floats, Mask
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.manifest import WorldFrame
from slam_core.reports.statistics import percentile
from slam_core.reports.uncertainty import SUPPORT_S, unsupported_stretches

SUMMARY_VERSION = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameRecord(Estimate):
    """A frame's estimate with its timing, and without the transforms that no output file needs."""

    track_ms: float
    reported_at_s: float
    """On the wall clock, since the first frame came."""

    @staticmethod
    def of(estimate: Estimate, track_ms: float, reported_at_s: float) -> FrameRecord:
        kept = vars(replace(estimate, smooth_pose=None, world_from_local=None, attachment=None))
        return FrameRecord(**kept, track_ms=track_ms, reported_at_s=reported_at_s)


@dataclass(frozen=True, eq=False)
class Outcome:
    source: str
    frames: list[FrameRecord]
    dropped: int
    wants_world: bool
    """Whether the trajectories are in the map's frame, and not in a local one."""
    metric: bool
    final_poses: list[FinalPose]
    round_trips: list[RoundTrip]
    keyframes: int
    cpu_s: float
    frame: WorldFrame | None
    points: Floats
    warnings: list[str]
    settings: dict[str, Any]
    interrupted: bool
    restarts: list[Restart] = field(default_factory=list)

    @cached_property
    def live(self) -> Trajectory:
        return live_trajectory(self.frames, self.wants_world)

    @cached_property
    def final(self) -> Trajectory:
        """The optimized poses: those in the world, or without one those of the longest local map."""
        if self.wants_world:
            return Trajectory.of(
                (p.time_s, p.world_from_camera) for p in self.final_poses if p.world_from_camera
            )
        longest = _commonest([pose.local_map for pose in self.final_poses])
        return Trajectory.of(
            (p.time_s, p.local_from_camera) for p in self.final_poses if p.local_map == longest
        )

    @cached_property
    def local_paths(self) -> dict[str, Trajectory]:
        """Every local map's poses by file name, if `live` or `final` leaves any out or tracking restarted."""
        is_whole = len(self.final) == len(self.final_poses) and not self.restarts
        return {} if is_whole else local_paths(self.frames, self.final_poses)

    @property
    def omissions(self) -> list[str]:
        """A warning, if restarts keep poses out of `live` and `final`."""
        tracked = sum(frame.pose is not None for frame in self.frames)
        if self.wants_world or len(self.live) == tracked:
            return []
        return [
            f"of {tracked} tracked frames, live.txt holds {len(self.live)} and final.txt {len(self.final)}, "
            "since each restart has a frame and a scale of its own: "
            "live.local-N.txt and final.local-N.txt hold the poses in every local map N"
        ]

    @cached_property
    def live_frames(self) -> list[FrameRecord]:
        return _live_frames(self.frames, self.wants_world)

    @property
    def supported(self) -> Mask:
        """For each live pose, whether it came within `SUPPORT_S` after a fix."""
        return np.array([frame.since_anchor_s for frame in self.live_frames], float) <= SUPPORT_S

    def sigmas(self, poses: Trajectory) -> Floats:
        """(n, 2): the sigmas that were reported live at these poses' times, or NaN where none were."""
        reported = {f.time_s: (f.position_sigma, f.orientation_sigma_deg) for f in self.live_frames}
        sigmas = [reported.get(time_s, (None, None)) for time_s in poses.times_s]
        return np.array(sigmas, float).reshape(-1, 2)

    def summary(self) -> dict[str, Any]:
        frames = self.frames
        round_trips = self.round_trips
        count = len(self.frames) + self.dropped
        localized = [frame for frame in frames if frame.state is State.GLOBAL]
        served = [round_trip for round_trip in round_trips if not round_trip.refused]
        stages_ms = {name: percentile([e.stages_ms[n] for e in served], 50) for n, name in enumerate(STAGES)}
        live = self.live
        medians = np.median(self.sigmas(live), axis=0).round(5).tolist() if len(live) else [None, None]
        waits_s = [frame.since_anchor_s for frame in frames if frame.since_anchor_s is not None]
        return {
            "version": SUMMARY_VERSION,
            "frames": count,
            "frames_dropped": self.dropped,
            "frames_tracked": sum(frame.pose is not None for frame in frames),
            "frames_localized": len(localized),
            "keyframes": self.keyframes,
            "track_ms_median": percentile([frame.track_ms for frame in frames], 50),
            "track_ms_p99": percentile([frame.track_ms for frame in frames], 99),
            "cpu_ms_per_frame": round(1000 * self.cpu_s / max(count, 1), 2),
            "first_global_pose_s": self._wait_s(localized[0]) if localized else None,
            "position_sigma_median": medians[0],
            "orientation_sigma_deg_median": medians[1],
            "frames_supported": int(self.supported.sum()),
            "unsupported_s": unsupported_stretches(live.times_s, self.supported) if self.wants_world else [],
            "longest_without_fix_s": percentile(waits_s, 100),
            "requests": len(round_trips),
            "requests_localized": sum(round_trip.inliers > 0 for round_trip in round_trips),
            "bytes_sent": sum(round_trip.bytes_sent for round_trip in round_trips),
            "bytes_received": sum(round_trip.bytes_received for round_trip in round_trips),
            "round_trip_ms_median": percentile([round_trip.round_trip_ms for round_trip in served], 50),
            "stage_ms_median": stages_ms,
            "server_ms_median": {
                **{name: stages_ms[name] for name in ("queue", "extract", "match", "register")},
                "total": percentile([sum(round_trip.stages_ms[2:6]) for round_trip in served], 50),
                "cpu": percentile([round_trip.server_cpu_ms for round_trip in served], 50),
            },
            "restarts": [asdict(restart) for restart in self.restarts],
            "local_files": {name: len(path) for name, path in self.local_paths.items()},
            "reason": self._reason(bool(localized)),
            "warnings": self.warnings + self.omissions,
            "interrupted": self.interrupted,
            "settings": self.settings,
        }

    def _wait_s(self, frame: FrameRecord) -> float:
        """The time since the first frame: on the wall clock in real time, and else on the recording's."""
        paced = self.settings["pace"] == "realtime"
        return round(frame.reported_at_s if paced else frame.time_s - self.frames[0].time_s, 3)

    def _reason(self, localized: bool) -> str:
        """Why there was no global pose, or without a server no map: the last hint of the commonest kind."""
        if localized or (not self.wants_world and any(frame.state is State.LOCAL for frame in self.frames)):
            return ""
        hints = [frame.hint for frame in self.frames if frame.hint]
        latest = {hint.partition(":")[0]: hint for hint in hints}
        hint = latest.get(_commonest([hint.partition(":")[0] for hint in hints]), "no frame was tracked")
        return f"no global pose: {hint}" if self.wants_world else f"no map could be made: {hint}"


def live_trajectory(frames: list[FrameRecord], wants_world: bool) -> Trajectory:
    return Trajectory.of((f.time_s, f.pose) for f in _live_frames(frames, wants_world) if f.pose)


def _live_frames(frames: list[FrameRecord], wants_world: bool) -> list[FrameRecord]:
    """Those with a global pose, or without a world those of the longest local map."""
    if wants_world:
        return [frame for frame in frames if frame.state is State.GLOBAL]
    longest = _commonest([frame.local_map for frame in frames if frame.pose])
    return [frame for frame in frames if frame.pose and frame.local_map == longest]


def _commonest(values: list[Any]) -> Any:
    return Counter(values).most_common(1)[0][0] if values else None
