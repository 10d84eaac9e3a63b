"""What is kept of past frames, so that they can be placed again in the finished map."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from slam_client.engines.interface import FinalPose
from slam_client.optics import trusted
from slam_client.sparse_map import KeyframePoses, LocalMapState, Measurements, Snapshot
from slam_client.tracking.tracker import Step
from slam_core.arrays import Floats, find_sorted
from slam_core.estimation.pose_solver import FROM_FAR, Lines, solve_pose
from slam_core.geometry.transforms import Rigid, Similarity

_RESOLVED_FRAMES = 3000  # Older frames keep only their pose relative to a keyframe.
_MIN_POINTS = 30


@dataclass(frozen=True, eq=False)
class _Seen(Measurements):
    flows: Floats


@dataclass(eq=False, slots=True)
class _Past:
    time_s: float
    keyframe_id: int
    keyframe_from_camera: Rigid
    seen: _Seen | None


class History:
    def __init__(self, resolved_frames: int = _RESOLVED_FRAMES) -> None:
        self._resolved_frames = resolved_frames
        self._frames: list[_Past] = []
        self._detailed: deque[_Past] = deque()
        self.latest = Snapshot.none()
        self._parents: dict[int, tuple[int, Similarity]] = {}
        """For a culled keyframe, the one that it now follows, and its frame relative to that."""
        self._orphans: dict[int, tuple[int, LocalMapState, Similarity]] = {}
        """The last keyframes of local maps that were forgotten whole."""

    def add(self, time_s: float, step: Step) -> None:
        columns = step.seen.pixels, step.seen.sigmas_px, trusted(step.flows)
        seen = _Seen(step.seen.ids, *(column.astype(np.float32) for column in columns))
        self._frames.append(_Past(time_s, step.keyframe_id, step.keyframe_from_camera, seen))
        self._detailed.append(self._frames[-1])
        if len(self._detailed) > self._resolved_frames:
            self._detailed.popleft().seen = None

    def follow(self, snapshot: Snapshot) -> None:
        """Attach culled keyframes to surviving ones. Call it with every snapshot, so that none is missed."""
        before, states, self.latest = self.latest.keyframes, self.latest.local_maps, snapshot
        survives = np.isin(before.ids, snapshot.keyframes.ids)
        for culled in before.ids[~survives].tolist():
            local_map, frame = before.local_map(culled), before.frame(culled)
            others = before.ids[survives & (before.local_maps == local_map)]
            if len(others):
                parent = int(others[np.abs(others - culled).argmin()])
                self._parents[culled] = (parent, before.frame(parent).inverse() @ frame)
            else:
                self._orphans[culled] = (local_map, states[local_map], frame)

    def replay(self, final: Snapshot, since_s: float = -np.inf) -> list[FinalPose]:
        """Every frame's pose, solved again against the `final` map."""
        self.follow(final)
        lines = Lines(*final.keyframes.lines(final.points), final.points.inverse_depths, final.points.sigmas)
        frames = _final_frames(final.keyframes, final.local_maps) | self._orphans
        for culled, (parent, parent_from_culled) in reversed(self._parents.items()):
            frames[culled] = (*frames[parent][:2], frames[parent][2] @ parent_from_culled)
        poses = []
        for past in (past for past in self._frames if past.keyframe_id in frames and past.time_s >= since_s):
            local_map, state, frame = frames[past.keyframe_id]
            pose = frame.move(past.keyframe_from_camera)
            if past.seen and state.has_depth:
                pose = _resolved(pose, past.seen, final, lines)
            in_world = state.world_from_local.move(pose) if state.world_from_local else None
            poses.append(FinalPose(past.time_s, local_map, pose, in_world))
        return poses


def _final_frames(
    keyframes: KeyframePoses, states: dict[int, LocalMapState]
) -> dict[int, tuple[int, LocalMapState, Similarity]]:
    pairs = zip(keyframes.ids.tolist(), keyframes.local_maps.tolist(), strict=True)
    return {number: (local_map, states[local_map], keyframes.frame(number)) for number, local_map in pairs}


def _resolved(pose: Rigid, seen: _Seen, final: Snapshot, lines: Lines) -> Rigid:
    rows, found = find_sorted(final.points.ids, seen.ids)
    if found.sum() < _MIN_POINTS or final.optics is None:
        return pose
    lines, seen = lines[rows[found]], seen[found]
    position_sigma = 0.01 / float(np.median(lines.inverse_depths))
    rays = final.optics.rays(seen.pixels.astype(float), seen.flows)
    sigmas = seen.sigmas_px.astype(float) / final.optics.camera.focal_px
    return solve_pose(lines, rays, sigmas, pose, FROM_FAR, position_sigma).pose
