"""Each keyframe's uncertainty, propagated along the best chain of covisible keyframes from a server's fix.

A camera that keeps seeing old points stays a short chain from a fix, however long the server is away.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.placement import place
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import KeyframeAnswer

# The parameters of the error model. They change the reported sigmas, and never a pose.
_NEIGHBOURS = 8  # The most covisible keyframes whose chains are tried.
_SCALE_FIXES = 20  # The latest fixes, whose spread in space determines the scale.
_MIN_SCALE_POINTS = 12  # Fewer shared points of known depth do not carry the scale between keyframes.
_USUAL_DEPTH_MISFIT = 0.15  # The log depth ratio that is normal between a point and the anchor beside it.
_INDEPENDENT_FIXES = 3  # Fixes of one place share their map points, so all count as at most this many.
_ONE_FIX_SIGMA_GAIN = 2.0  # One fix gives the scale to this many of its position sigmas over the baseline,
_MAX_BASELINE_DEPTHS = 0.15  # and the baseline counts up to this share of the scene's depth.


class DriftGraph:
    def __init__(self, local_map: LocalMap) -> None:
        self._map = local_map
        self._times_s: dict[int, float] = {}
        self._chains: dict[int, Drift] = {}
        self._fixes: deque[tuple[int, Drift]] = deque(maxlen=_SCALE_FIXES)
        """The latest accepted fixes, each with the number of its local map."""
        self._latest_fix: tuple[int, Drift] | None = None
        """The latest fix, accepted or not, with its keyframe's id."""
        self._depth_misfit = 0.0
        """By how much the log ratio of the local depths to the latest fix's exceeds the usual."""
        self._had_scale = False
        self._loop_misfit = (0.0, 0.0)

    def add_keyframe(self, keyframe_id: int, time_s: float, loop_misfit: tuple[float, float]) -> None:
        """`loop_misfit` is the distance and the angle by which the path misses a loop that was left open."""
        self._loop_misfit = loop_misfit
        alive = set(self._map.keyframes.ids.tolist())
        self._times_s[keyframe_id] = time_s
        self._link(keyframe_id)
        self._check_scale(keyframe_id)
        self._times_s = {number: time_s for number, time_s in self._times_s.items() if number in alive}
        self._chains = {number: chain for number, chain in self._chains.items() if number in alive}

    def add_fix(self, answer: KeyframeAnswer, accepted: bool) -> None:
        """Start a chain at the answer's keyframe, and link the later keyframes anew."""
        keyframe_id = answer.keyframe_id
        anchors = answer.anchors.of(keyframe_id)
        if answer.fix is None or keyframe_id not in self._map.keyframes or len(anchors) == 0:
            return
        if (held := self._map.state(keyframe_id).world_from_local) is None:
            return
        by_depths = place(self._map, keyframe_id, answer.fix.world_from_camera, anchors)
        self._depth_misfit = max(abs(math.log(by_depths.scale / held.scale)) - _USUAL_DEPTH_MISFIT, 0.0)
        fix = Drift.at_fix(answer.fix, anchors, self._times_s[keyframe_id])
        self._latest_fix = keyframe_id, fix
        if accepted:
            self._fixes.append((self._map.keyframes.local_map(keyframe_id), fix))
            self._chains[keyframe_id] = fix
            siblings = self._map.siblings(keyframe_id)
            for number in siblings[siblings > keyframe_id].tolist():
                self._link(number)

    def newest(self) -> Drift:
        """The chain to the newest keyframe, in the world if that is known."""
        keyframe_id = self._map.newest
        chain = self._with_scale(self._chains[keyframe_id], keyframe_id)
        at_start = chain.at_start.plus(*self._misfit())
        if self._fixes and at_start.anchored_at_s is not None:
            at_start = replace(at_start, anchored_at_s=self._fixes[-1][1].at_start.anchored_at_s)
        return replace(chain, at_start=at_start)

    def uncertainty(self, keyframe_id: int) -> Uncertainty:
        chain = self._with_scale(self._chains[keyframe_id], keyframe_id)
        return chain.uncertainty(self._pose(keyframe_id)).plus(*self._misfit())

    def _link(self, keyframe_id: int) -> None:
        """Give a keyframe the chain, through an earlier covisible one, with the smallest position sigma."""
        local_map = self._map
        pose = self._pose(keyframe_id)
        world_from_local = local_map.state(keyframe_id).world_from_local
        points = local_map.points_in(keyframe_id)[1]
        depth = (world_from_local or Similarity()).scale / float(
            np.median(np.append(points.inverse_depths, 1))
        )
        shared = local_map.count_seen(points.ids[points.mapped])
        earlier = [
            (int(shared[local_map.keyframes.row(number)]), number)
            for number in local_map.siblings(keyframe_id).tolist()
            if number < keyframe_id and self._is_in_frame(number, world_from_local)
        ]
        chains = [
            self._chains[number].extended(pose, count, depth)
            for rank, (count, number) in enumerate(sorted(earlier, reverse=True)[:_NEIGHBOURS])
            if count >= _MIN_SCALE_POINTS or rank == 0
        ]
        if world_from_local and not chains:  # Merged with a map whose anchored keyframes are all forgotten.
            chains = [fix.extended(pose, 0, depth) for _, fix in self._fixes]
        self._chains[keyframe_id] = min(
            chains,
            key=lambda chain: self._with_scale(chain, keyframe_id).uncertainty(pose).position_sigma,
            default=Drift(pose, Uncertainty(0.0, 0.0), depth),
        )

    def _check_scale(self, keyframe_id: int) -> None:
        """Mark the chain if the scale is lost here: too few points of known depth are in three keyframes."""
        local_map = self._map
        chain = self._chains[keyframe_id]
        points = local_map.points_in(keyframe_id)[1]
        views = local_map.view_counts()[local_map.point_rows(points.ids)]
        has_scale = (points.mapped & (views >= 3)).sum() >= _MIN_SCALE_POINTS
        if self._had_scale and not has_scale and local_map.state(keyframe_id).has_depth:
            self._chains[keyframe_id] = replace(
                chain, scale_lost_at=chain.scale_lost_at or self._pose(keyframe_id)
            )
        self._had_scale = bool(has_scale)

    def _is_in_frame(self, keyframe_id: int, world_from_local: Similarity | None) -> bool:
        """Whether a keyframe's chain starts in the frame that its poses are now given in."""
        return (self._chains[keyframe_id].at_start.anchored_at_s is None) == (world_from_local is None)

    def _pose(self, keyframe_id: int) -> Rigid:
        world_from_local = self._map.state(keyframe_id).world_from_local or Similarity()
        return world_from_local.move(self._map.keyframes.pose(keyframe_id))

    def _with_scale(self, chain: Drift, keyframe_id: int) -> Drift:
        """The chain with its scale's sigma, from the baseline since the fix, the fixes' spread and depths."""
        if chain.at_start.anchored_at_s is None:
            return chain
        baseline = min(max(chain.reach, chain.at_start.position_sigma), _MAX_BASELINE_DEPTHS * chain.depth)
        information = (baseline / (_ONE_FIX_SIGMA_GAIN * chain.at_start.position_sigma)) ** 2
        number = self._map.keyframes.local_map(keyframe_id)
        if fixes := [fix for local_map, fix in self._fixes if local_map == number]:
            centres = np.array([fix.start.translation for fix in fixes])
            weights = np.array([fix.at_start.position_sigma for fix in fixes]) ** -2
            spreads = ((centres - np.average(centres, axis=0, weights=weights)) ** 2).sum(axis=1)
            information += float(np.mean(weights * spreads)) * min(len(fixes), _INDEPENDENT_FIXES)
        return replace(chain, scale_sigma=math.hypot(1 / math.sqrt(information + 1), self._depth_misfit))

    def _misfit(self) -> tuple[float, float]:
        """Half the distance and angle between the latest fix and its keyframe, as either may be wrong.

        Without a fix, the same for a loop that was left open.
        """
        if self._latest_fix is None or self._latest_fix[0] not in self._map.siblings(self._map.newest):
            scale = (self._map.state(self._map.newest).world_from_local or Similarity()).scale
            return scale * self._loop_misfit[0] / 2, self._loop_misfit[1] / 2
        keyframe_id, fix = self._latest_fix
        pose = self._pose(keyframe_id)
        return fix.distance(pose) / 2, (fix.start.inverse() @ pose).angle_deg / 2
