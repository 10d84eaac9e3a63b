"""The record of past frames and culled keyframes, by which poses and content follow the map as it changes."""

from collections import deque
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from slam_client.engines.interface import Attachment, FinalPose
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.optics import trusted
from slam_client.sparse_map import KeyframePoses, LocalMapState, Measurements, Snapshot
from slam_client.spool import Spool
from slam_client.tracking.tracker import Step
from slam_core.arrays import find_sorted
from slam_core.estimation.pose_solver import FROM_FAR, Lines, solve_pose
from slam_core.geometry.transforms import Rigid, Similarity

_Value = TypeVar("_Value")

_REMEMBERED = 2000
"""Culled keyframes that are kept in memory, so that content can still be placed by an old estimate."""


@dataclass(frozen=True, eq=False)
class _Keyframe:
    """A keyframe's place: in the map, or the last one before its whole local map was forgotten."""

    local_map: int
    state: LocalMapState
    local_from_keyframe: Similarity


@dataclass(frozen=True, eq=False)
class _Follower:
    """A frame that is rigidly tied to a keyframe."""

    parent: int
    parent_from_own: Similarity


class History:
    """Its memory is bounded: what grows with the run is spooled to disk, and read back by `replay`."""

    def __init__(self, settings: SlamEngineSettings) -> None:
        self.latest = Snapshot.none()
        self._settings = settings
        self._frames = Spool[tuple[float, int, Rigid]]()
        """Each frame's time, its keyframe's id, and its pose relative to that keyframe."""
        self._measurements: deque[Measurements] = deque(maxlen=settings.resolved_frames)
        """Those of the latest frames."""
        self._culled = Spool[tuple[int, _Follower | _Keyframe]]()
        self._recently_culled: dict[int, _Follower | _Keyframe] = {}
        self._restarts: dict[int, _Follower] = {}
        """For a local map that a new focal length ended, its frame as seen from the next map."""

    def add(self, time_s: float, step: Step) -> None:
        self._frames.append((time_s, step.keyframe_id, step.keyframe_from_camera))
        columns = step.seen.pixels, step.seen.sigmas_px, trusted(step.seen.flows)
        compact = (column.astype(np.float32) for column in columns)
        self._measurements.append(Measurements(step.seen.ids, *compact))

    def follow(self, snapshot: Snapshot) -> None:
        """Tie each culled keyframe to the surviving one nearest in time. Call it with every snapshot."""
        before = self.latest.keyframes
        survives = np.isin(before.ids, snapshot.keyframes.ids)
        for culled in before.ids[~survives].tolist():
            last = self._in_map(culled, before)
            fate: _Follower | _Keyframe = last
            if len(others := before.ids[survives & (before.local_maps == last.local_map)]):
                parent = int(others[np.abs(others - culled).argmin()])
                fate = _Follower(parent, before.frame(parent).inverse() @ last.local_from_keyframe)
            self._record(culled, fate)
        self._follow_retired(snapshot)
        self.latest = snapshot

    def link_restart(self, old_local_map: int, first_keyframe: int, old_from_keyframe: Similarity) -> None:
        """Let content in a local map that had no fix continue in the map that `first_keyframe` starts."""
        _remember(self._restarts, old_local_map, _Follower(first_keyframe, old_from_keyframe.inverse()))

    def relocate(self, attachment: Attachment, unmapped: KeyframePoses) -> Attachment:
        """The attachment under the latest snapshot. `unmapped` has the keyframes that are newer than it."""
        number = attachment.keyframe_id
        keyframe_from_placed = attachment.placed_from_keyframe.inverse()
        while True:
            if number in self.latest.keyframes:
                found: _Follower | _Keyframe = self._in_map(number, self.latest.keyframes)
            elif number in self._recently_culled:
                found = self._recently_culled[number]
            elif number in unmapped:
                found = self._in_map(number, unmapped)
            else:
                return attachment
            if isinstance(found, _Keyframe):
                local_from_placed = found.local_from_keyframe @ keyframe_from_placed
                world_from_local = found.state.world_from_local
                if world_from_local or found.local_map not in self._restarts:
                    tie = keyframe_from_placed.inverse()
                    return Attachment(number, tie, found.local_map, local_from_placed, world_from_local)
                found = self._restarts[found.local_map]
                keyframe_from_placed = local_from_placed
            number = found.parent
            keyframe_from_placed = found.parent_from_own @ keyframe_from_placed

    def replay(self, final: Snapshot, since_s: float = -np.inf) -> list[FinalPose]:
        """Every frame's pose under the `final` map. The latest frames are solved again against its points."""
        self.follow(final)
        keyframes = self._all_keyframes()
        lines = Lines(*final.keyframes.lines(final.points), final.points.inverse_depths, final.points.sigmas)
        measurements = list(self._measurements)
        first_row = len(measurements) - len(self._frames)  # Negative while a frame has no measurements.
        poses = []
        for row, (time_s, number, keyframe_from_camera) in enumerate(self._frames, first_row):
            if time_s < since_s or not (keyframe := keyframes.get(number)):
                continue
            pose = keyframe.local_from_keyframe.move(keyframe_from_camera)
            if row >= 0 and number >= final.lens_since and keyframe.state.has_depth:
                pose = self._solved_again(pose, measurements[row], lines)
            world_from_local = keyframe.state.world_from_local
            in_world = world_from_local.move(pose) if world_from_local else None
            poses.append(FinalPose(time_s, keyframe.local_map, pose, in_world))
        return poses

    def _record(self, culled: int, fate: _Follower | _Keyframe) -> None:
        self._culled.append((culled, fate))
        _remember(self._recently_culled, culled, fate)

    def _follow_retired(self, snapshot: Snapshot) -> None:
        """Tie culled keyframes anew where a loop has moved them, each to a later one or to one in the map."""
        path = KeyframePoses.join([snapshot.retired, snapshot.keyframes])
        path = path[np.argsort(path.ids)]
        is_alive = np.isin(path.ids, snapshot.keyframes.ids)
        for number in snapshot.retired.ids.tolist():
            others = path.ids[(is_alive | (path.ids > number)) & (path.local_maps == path.local_map(number))]
            parent = int(others[np.abs(others - number).argmin()])
            self._record(number, _Follower(parent, path.frame(parent).inverse() @ path.frame(number)))

    def _in_map(self, number: int, keyframes: KeyframePoses) -> _Keyframe:
        local_map = keyframes.local_map(number)
        state = self.latest.local_maps.get(local_map, LocalMapState())
        return _Keyframe(local_map, state, keyframes.frame(number))

    def _all_keyframes(self) -> dict[int, _Keyframe]:
        """Culled ones too. A parent is recorded after its followers, so the newest are resolved first."""
        alive = self.latest.keyframes
        keyframes = {number: self._in_map(number, alive) for number in alive.ids.tolist()}
        for number, fate in reversed(list(self._culled)):
            if number in keyframes:  # A later record has replaced this one.
                continue
            if isinstance(fate, _Follower):
                parent = keyframes[fate.parent]
                fate = replace(parent, local_from_keyframe=parent.local_from_keyframe @ fate.parent_from_own)
            keyframes[number] = fate
        return keyframes

    def _solved_again(self, pose: Rigid, seen: Measurements, lines: Lines) -> Rigid:
        optics = self.latest.optics
        rows, found = find_sorted(self.latest.points.ids, seen.ids)
        if found.sum() < self._settings.min_resolved_points or optics is None:
            return pose
        lines = lines[rows[found]]
        seen = seen[found]
        position_sigma = self._settings.resolved_position_sigma / float(np.median(lines.inverse_depths))
        rays = optics.rays(seen.pixels.astype(float), seen.flows)
        sigmas = seen.sigmas_px.astype(float) / optics.camera.focal_px
        return solve_pose(lines, rays, sigmas, pose, FROM_FAR, position_sigma).pose


def _remember(recent: dict[int, _Value], key: int, value: _Value) -> None:
    recent[key] = value
    if len(recent) > _REMEMBERED:
        del recent[next(iter(recent))]
