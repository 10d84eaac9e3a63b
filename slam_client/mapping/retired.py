"""Keyframes that a full map has dropped, kept without images or observations so that a long loop can close.

Each is tied to a keyframe that is still in the map, and so follows every adjustment, merge and rescaling.
"""

from dataclasses import replace

import numpy as np

from slam_client.mapping.local_map import LocalMap, MapPoints
from slam_client.sparse_map import KeyframePoses, Points
from slam_core.arrays import Ints, Mask

_MAX_KEYFRAMES = 1500  # With their points they take 10 MB. Beyond that the oldest are forgotten.
_POINTS_PER_KEYFRAME = 60


class RetiredKeyframes:
    def __init__(self, local_map: LocalMap) -> None:
        self._map = local_map
        self._in_parents = KeyframePoses.none()
        """Their poses in their parents' frames."""
        self._parents: Ints = np.empty(0, np.int64)
        self._points: dict[int, MapPoints] = {}
        """By host, with depths in the host's own units."""
        self._is_bent = False

    def retire(self, keyframe_id: int) -> None:
        """Take a keyframe out of the map, and keep its pose and its most observed points."""
        local_map = self._map
        points = local_map.points
        rows = np.flatnonzero((points.hosts == keyframe_id) & points.mapped)
        best = rows[np.argsort(-local_map.view_counts()[rows], kind="stable")[:_POINTS_PER_KEYFRAME]]
        frame = local_map.keyframes.frame(keyframe_id)
        self._points[keyframe_id] = points[np.sort(best)].stretched(1 / frame.scale)
        own = local_map.keyframes.of(np.array([keyframe_id])).moved(frame.inverse())
        self._in_parents = KeyframePoses.join([self._in_parents, own])
        self._parents = np.append(self._parents, keyframe_id)
        self._keep(np.argsort(self._in_parents.ids)[-_MAX_KEYFRAMES:])
        self.remove(keyframe_id)

    def remove(self, keyframe_id: int) -> None:
        """Remove a keyframe from the map. What was tied to it passes to its nearest sibling, if it has one."""
        keyframes = self._map.keyframes
        orphans = self._parents == keyframe_id
        others = np.setdiff1d(self._map.siblings(keyframe_id), keyframe_id)
        if len(others) == 0:
            self._keep(~orphans)
        elif orphans.any():
            heir = int(others[np.abs(others - keyframe_id).argmin()])
            heir_from_old = keyframes.frame(heir).inverse() @ keyframes.frame(keyframe_id)
            self._in_parents.update(self._in_parents[orphans].moved(heir_from_old))
            self._parents[orphans] = heir
        self._map.remove_keyframe(keyframe_id)

    def poses(self) -> KeyframePoses:
        """Where they are now, in the frames of their local maps."""
        poses = self._in_parents.of(self._in_parents.ids)
        for parent in np.unique(self._parents).tolist():
            children = self._in_parents[self._parents == parent].moved(self._map.keyframes.frame(parent))
            children.local_maps[:] = self._map.keyframes.local_map(parent)
            poses.update(children)
        return poses

    def points(self, hosts: KeyframePoses) -> MapPoints:
        """The points of some of the `poses`, in the units of their local maps."""
        if len(hosts) == 0:
            return MapPoints.of(Points.none())
        points = MapPoints.join([self._points[number] for number in hosts.ids.tolist()])
        scales = hosts.scales[hosts.rows(points.hosts)]
        return replace(points, inverse_depths=points.inverse_depths / scales, sigmas=points.sigmas / scales)

    def set_frames(self, moved: KeyframePoses) -> None:
        """Take new poses for some of them, after their parents have taken theirs."""
        parents = self._parents[self._in_parents.rows(moved.ids)]
        for parent in np.unique(parents).tolist():
            parent_from_local = self._map.keyframes.frame(parent).inverse()
            self._in_parents.update(moved[parents == parent].moved(parent_from_local))
            self._is_bent = True

    def take_bent(self) -> KeyframePoses:
        """All of their poses if `set_frames` has changed any since the last call, and else none."""
        is_bent = self._is_bent
        self._is_bent = False
        return self.poses() if is_bent else KeyframePoses.none()

    def _keep(self, rows: Ints | Mask) -> None:
        self._in_parents = self._in_parents[rows]
        self._parents = self._parents[rows]
        self._points = {number: self._points[number] for number in self._in_parents.ids.tolist()}
