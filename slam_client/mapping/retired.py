"""Keyframes that a full map has dropped, kept without images or observations so that a long loop can close.

Each is tied to a keyframe that is still in the map, and so follows every adjustment, merge and rescaling.
The methods take the map's present keyframes as `alive`.
"""

import numpy as np

from slam_client.mapping.points import MapPoints
from slam_client.sparse_map import KeyframePoses, Points
from slam_core.arrays import Ints, Mask

_MAX_KEYFRAMES = 1000  # With their points they take 8 MB. Beyond that the oldest are forgotten.


class RetiredKeyframes:
    def __init__(self) -> None:
        self._in_parents = KeyframePoses.none()
        """Their poses in their parents' frames."""
        self._parents: Ints = np.empty(0, np.int64)
        self._points: dict[int, MapPoints] = {}
        """By host, with depths in the host's own units."""
        self._is_bent = False

    def add(self, keyframe_id: int, points: MapPoints, alive: KeyframePoses) -> None:
        """Keep a keyframe that is about to be removed, with some of the points that it hosts."""
        frame = alive.frame(keyframe_id)
        self._points[keyframe_id] = points.stretched(1 / frame.scale)
        own = alive.of(np.array([keyframe_id])).moved(frame.inverse())
        self._in_parents = KeyframePoses.join([self._in_parents, own])
        self._parents = np.append(self._parents, keyframe_id)
        self._keep(np.argsort(self._in_parents.ids)[-_MAX_KEYFRAMES:])

    def release(self, keyframe_id: int, alive: KeyframePoses) -> None:
        """Before a keyframe is removed, pass what is tied to it to its nearest sibling, if it has one."""
        orphans = self._parents == keyframe_id
        if not orphans.any():
            return
        others = alive.ids[(alive.local_maps == alive.local_map(keyframe_id)) & (alive.ids != keyframe_id)]
        if len(others) == 0:
            self._keep(~orphans)
            return
        heir = int(others[np.abs(others - keyframe_id).argmin()])
        heir_from_old = alive.frame(heir).inverse() @ alive.frame(keyframe_id)
        self._in_parents.update(self._in_parents[orphans].moved(heir_from_old))
        self._parents[orphans] = heir

    def poses(self, alive: KeyframePoses) -> KeyframePoses:
        """Where they are now, in the frames of their local maps."""
        poses = self._in_parents.of(self._in_parents.ids)
        for parent in np.unique(self._parents).tolist():
            children = self._in_parents[self._parents == parent].moved(alive.frame(parent))
            children.local_maps[:] = alive.local_map(parent)
            poses.update(children)
        return poses

    def points(self, hosts: KeyframePoses) -> MapPoints:
        """The points of some of the `poses`, in the units of their local maps."""
        hosted = [self._points[number] for number in hosts.ids.tolist()]
        points = MapPoints.join([MapPoints.of(Points.none()), *hosted])
        return points.stretched(hosts.scales[hosts.rows(points.hosts)])

    def set_frames(self, moved: KeyframePoses, alive: KeyframePoses) -> None:
        """Take new poses for some of them, after their parents have taken theirs."""
        parents = self._parents[self._in_parents.rows(moved.ids)]
        for parent in np.unique(parents).tolist():
            self._in_parents.update(moved[parents == parent].moved(alive.frame(parent).inverse()))
            self._is_bent = True

    def take_bent(self, alive: KeyframePoses) -> KeyframePoses:
        """All of their poses if `set_frames` has changed any since the last call, and else none."""
        is_bent = self._is_bent
        self._is_bent = False
        return self.poses(alive) if is_bent else KeyframePoses.none()

    def _keep(self, rows: Ints | Mask) -> None:
        self._in_parents = self._in_parents[rows]
        self._parents = self._parents[rows]
        self._points = {number: self._points[number] for number in self._in_parents.ids.tolist()}
