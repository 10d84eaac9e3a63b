"""Folding the server's answers into the local map."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from slam_client.mapping.local_map import LocalMap, MapPoints
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.mapping.placement import place
from slam_client.sparse_map import IDS_PER_KEYFRAME, LocalMapState, Measurements, Points
from slam_client.tracking.corners import MARGIN_PX
from slam_client.tracking.frame_tracker import SIGMA_FLOOR_PX
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import KeyframeAnswer

AGREEMENT_PX = 10.0
_RECENT_KEYFRAMES = 4
_AMPLE_MAPPED = 150
_SEED_DEPTH_SIGMA = 0.01
_AMPLE_SEEDS, _GUESS_SIGMA_GAIN = 20, 30.0
"""Where so many anchors hold the scale, guessed depths must not: an unmapped foreground is far nearer."""


class Verdict(enum.Enum):
    REJECTED = enum.auto()
    ACCEPTED = enum.auto()
    CORRECTED = enum.auto()
    """It confirmed an earlier contradiction, and the map has been moved."""


@dataclass(frozen=True, eq=False)
class _PendingCorrection:
    """An answer that contradicted the map, kept until the next one confirms it or not."""

    keyframe_id: int
    world_from_keyframe: Similarity
    anchors: Correspondences


class Anchoring:
    def __init__(self, local_map: LocalMap, use_anchors: bool) -> None:
        self._map, self._use_anchors = local_map, use_anchors
        self._pending: _PendingCorrection | None = None

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> Verdict:
        keyframe = answer.keyframe_id
        anchors = answer.anchors.of(answer.keyframe_id)
        if answer.fix is None or keyframe not in self._map.keyframes or len(anchors) == 0:
            return Verdict.REJECTED
        if answer.world_from_local:  # The keyframe has moved since, and the similarity goes with it.
            sent_from_local = frame_when_sent @ self._map.keyframes.frame(keyframe).inverse()
            proposed = answer.world_from_local @ sent_from_local
        else:
            proposed = place(self._map, keyframe, answer.fix.world_from_camera, anchors)
        state, verdict = self._map.state(keyframe), Verdict.ACCEPTED
        if not self._use_anchors:
            if state.has_depth and (answer.world_from_local or not state.world_from_local):
                self._map.set_state(keyframe, LocalMapState(True, proposed))
            return verdict
        if state.world_from_local is None:
            self._map.set_state(keyframe, LocalMapState(True, proposed))
        elif not self._agrees(state.world_from_local, keyframe, anchors):
            if not self._correct(keyframe, proposed, anchors):
                return Verdict.REJECTED
            verdict = Verdict.CORRECTED
        self._pending = None
        self._keep_anchors(answer)
        self._seed_points(keyframe, anchors)
        return verdict

    def _agrees(self, world_from_local: Similarity, keyframe: int, anchors: Correspondences) -> bool:
        errors = anchors.errors(world_from_local.move(self._map.keyframes.pose(keyframe)))
        return bool(np.median(errors) * self._map.focal_px < AGREEMENT_PX)

    def _correct(self, keyframe: int, proposed: Similarity, anchors: Correspondences) -> bool:
        """Move the map onto an answer that contradicts it, if the answer before agrees with that one."""
        local_map, keyframes = self._map, self._map.keyframes
        pending = self._pending
        self._pending = _PendingCorrection(keyframe, proposed @ keyframes.frame(keyframe), anchors)
        siblings = local_map.siblings(keyframe)
        if pending is None or pending.keyframe_id not in siblings or pending.keyframe_id == keyframe:
            return False
        if not self._agrees(proposed, pending.keyframe_id, pending.anchors):
            return False
        anchored = siblings[np.isin(siblings, list(local_map.anchors)) & (siblings < pending.keyframe_id)]
        held = local_map.state(keyframe).world_from_local
        if held and len(anchored) and anchored[-1] < pending.keyframe_id - _RECENT_KEYFRAMES:
            spread_correction(
                local_map, pending.keyframe_id, held.inverse() @ proposed, siblings[siblings <= anchored[-1]]
            )
        else:  # There was no time to drift, so the old anchors were wrong, or the map was replaced.
            for number in siblings.tolist():
                local_map.anchors.pop(number, None)
            local_map.set_state(keyframe, LocalMapState(True, proposed))
        local_map.anchors[pending.keyframe_id] = pending.anchors
        return True

    def _keep_anchors(self, answer: KeyframeAnswer) -> None:
        for keyframe in np.intersect1d(
            answer.anchors.keyframes, self._map.siblings(answer.keyframe_id)
        ).tolist():
            self._map.anchors[keyframe] = answer.anchors.of(keyframe)

    def _seed_points(self, keyframe: int, anchors: Correspondences) -> None:
        """Add the anchors as points to track, where the map has few of known depth.

        This is what starts a map at the right scale from a single image, with no sideways walk.
        """
        local_map, first_id = self._map, keyframe * IDS_PER_KEYFRAME + IDS_PER_KEYFRAME // 2
        world_from_local = local_map.state(keyframe).world_from_local
        own = local_map.points_in(keyframe)[1]
        if world_from_local is None or own.mapped.sum() >= _AMPLE_MAPPED or (own.ids >= first_id).any():
            return
        camera = local_map.given
        pixels = camera.pixels(anchors.rays)
        depths = (
            anchors.depths(world_from_local.move(local_map.keyframes.pose(keyframe))) / world_from_local.scale
        )
        rows = np.flatnonzero(camera.contains(pixels, 2 * MARGIN_PX) & (depths > 0))[:_AMPLE_MAPPED]
        seeds = Points.new(first_id, pixels[rows], anchors.rays[rows], 1 / depths[rows], _SEED_DEPTH_SIGMA)
        if len(seeds):  # Corners of unknown depth are most likely as far away as the anchor beside them.
            vague = local_map.point_rows(own.ids[~own.mapped & (own.hosts == keyframe)])
            guesses = seeds.inverse_depths[KDTree(seeds.rays).query(local_map.points.rays[vague])[1]]
            local_map.points.priors[vague] = local_map.points.inverse_depths[vague] = guesses
            local_map.points.prior_sigmas[vague] *= _GUESS_SIGMA_GAIN if len(seeds) >= _AMPLE_SEEDS else 1
        local_map.add_points(MapPoints.of(seeds))
        local_map.add_observations(
            keyframe, Measurements(seeds.ids, seeds.pixels, np.full(len(seeds), SIGMA_FLOOR_PX))
        )
