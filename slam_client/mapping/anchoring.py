"""Folding the server's answers into the local map (Ventura et al. 2014).

An answer's anchors are a keyframe's matches to points of the server's map. Once accepted, they enter
the bundle adjustment as fixed points.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.mapping.placement import place
from slam_client.mapping.points import MapPoints
from slam_client.mapping.settings import MappingSettings
from slam_client.sparse_map import IDS_PER_KEYFRAME, LocalMapState, Points
from slam_client.tracking.corners import MARGIN_PX
from slam_client.tracking.frame_tracker import SIGMA_FLOOR_PX
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.alignment import similarity_step
from slam_core.geometry.transforms import Similarity
from slam_core.wire.messages import KeyframeAnswer

_RECENT_KEYFRAMES = 4  # Within this many keyframes of an anchored one, drift cannot explain a contradiction.
_SEED_DEPTH_SIGMA = 0.01  # Relative, of a point that is made from an anchor.
_AMPLE_SEEDS = 20  # With this many such points in a keyframe, the priors of its guessed depths
_GUESS_SIGMA_GAIN = 30.0  # are widened by this factor: a foreground that the server lacks may be far nearer.
_RESCALE_KEYFRAMES = 30  # The scale is refitted to the latest anchored keyframes,
_RESCALE_ANCHORS = 60  # with this many anchors of each,
_RESCALE_STEPS = 5  # in this many Gauss-Newton steps.


class Verdict(enum.Enum):
    REJECTED = enum.auto()
    ACCEPTED = enum.auto()
    DISAGREES = enum.auto()
    """Accepted, but the anchors' errors are large enough that the map should be adjusted at once."""
    CORRECTED = enum.auto()
    """Accepted, and the whole local map has been moved or rescaled to fit."""


@dataclass(frozen=True, eq=False)
class _PendingCorrection:
    """An answer that contradicted the map, kept until the next one confirms or refutes it."""

    keyframe_id: int
    world_from_keyframe: Similarity
    anchors: Correspondences


class Anchoring:
    def __init__(self, local_map: LocalMap, use_anchors: bool, settings: MappingSettings) -> None:
        self._map = local_map
        self._use_anchors = use_anchors
        self._settings = settings
        self._pending: _PendingCorrection | None = None

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> Verdict:
        """Judge an answer and apply it. `frame_when_sent` is its keyframe's frame as the server saw it."""
        keyframe = answer.keyframe_id
        anchors = answer.anchors.of(keyframe)
        if answer.fix is None or keyframe not in self._map.keyframes or len(anchors) == 0:
            return Verdict.REJECTED
        if answer.world_from_local:  # The keyframe has moved since, and the similarity moves with it.
            sent_from_local = frame_when_sent @ self._map.keyframes.frame(keyframe).inverse()
            proposed = answer.world_from_local @ sent_from_local
        else:
            proposed = place(self._map, keyframe, answer.fix.world_from_camera, anchors)
        state = self._map.state(keyframe)
        if not self._use_anchors:
            if state.has_depth and (answer.world_from_local or not state.world_from_local):
                self._map.set_state(keyframe, LocalMapState(True, proposed))
            return Verdict.ACCEPTED
        corrected = False
        if state.world_from_local is None:
            self._map.set_state(keyframe, LocalMapState(True, proposed))
        elif not self._agrees(state.world_from_local, keyframe, anchors):
            if not self._correct(keyframe, proposed, anchors):
                return Verdict.REJECTED
            corrected = True
        self._pending = None
        for number in np.intersect1d(answer.anchors.keyframes, self._map.siblings(keyframe)).tolist():
            self._map.anchors[number] = answer.anchors.of(number)
        self._seed_points(keyframe, anchors)
        if self._correct_scale(keyframe) or corrected:
            return Verdict.CORRECTED
        return Verdict.DISAGREES if self._disagrees(keyframe) else Verdict.ACCEPTED

    def _agrees(self, world_from_local: Similarity, keyframe: int, anchors: Correspondences) -> bool:
        errors = anchors.errors(world_from_local.move(self._map.keyframes.pose(keyframe)))
        return bool(np.median(errors) * self._map.focal_px < self._settings.agreement_px)

    def _disagrees(self, keyframe: int) -> bool:
        anchors = self._map.anchors_in_local(keyframe, self._settings.local_anchors)
        errors = anchors.errors(self._map.keyframes.pose(keyframe))
        return bool(np.median(errors) * self._map.focal_px > self._settings.readjust_px)

    def _correct(self, keyframe: int, proposed: Similarity, anchors: Correspondences) -> bool:
        """Move the map onto an answer that contradicts it, if the answer before agrees with that one."""
        local_map = self._map
        pending = self._pending
        self._pending = _PendingCorrection(keyframe, proposed @ local_map.keyframes.frame(keyframe), anchors)
        siblings = local_map.siblings(keyframe)
        if pending is None or pending.keyframe_id not in siblings or pending.keyframe_id == keyframe:
            return False
        if not self._agrees(proposed, pending.keyframe_id, pending.anchors):
            return False
        anchored = siblings[np.isin(siblings, list(local_map.anchors)) & (siblings < pending.keyframe_id)]
        held = local_map.state(keyframe).world_from_local
        if held and len(anchored) and anchored[-1] < pending.keyframe_id - _RECENT_KEYFRAMES:
            spread_correction(local_map, pending.keyframe_id, held.inverse() @ proposed, anchored[-1])
        else:  # There was no time to drift, so the old anchors were wrong, or the map was replaced.
            for number in siblings.tolist():
                local_map.anchors.pop(number, None)
            local_map.set_state(keyframe, LocalMapState(True, proposed))
        local_map.anchors[pending.keyframe_id] = pending.anchors
        return True

    def _correct_scale(self, keyframe: int) -> bool:
        """Refit `world_from_local` to the recent anchors, if their scale differs by over three sigmas.

        The first fix guesses the scale from one image, and a local bundle adjustment cannot change it,
        because the keyframes outside its window are fixed.
        """
        local_map = self._map
        held = local_map.state(keyframe).world_from_local
        anchored = np.intersect1d(local_map.siblings(keyframe), list(local_map.anchors))[-_RESCALE_KEYFRAMES:]
        if held is None or len(anchored) < 2:
            return False
        parts = [local_map.anchors_in_local(number, _RESCALE_ANCHORS) for number in anchored.tolist()]
        anchors = Correspondences.join(parts)
        views = local_map.keyframes.of(np.repeat(anchored, [len(part) for part in parts]))
        new_from_old = Similarity()
        for _ in range(_RESCALE_STEPS):
            moved = Correspondences(anchors.rays, anchors.sigmas, new_from_old.apply(anchors.points))
            change, covariance = similarity_step(moved, views.rotations, views.centres)
            new_from_old = change @ new_from_old
        sigma = math.sqrt(abs(covariance[6, 6]))
        is_significant = abs(math.log(new_from_old.scale)) > max(self._settings.min_rescale_ratio, 3 * sigma)
        if not (is_significant and sigma < self._settings.max_rescale_sigma):
            return False
        local_map.set_state(keyframe, LocalMapState(True, held @ new_from_old.inverse()))
        seeded = local_map.points.ids % IDS_PER_KEYFRAME >= IDS_PER_KEYFRAME // 2
        local_map.points.priors[seeded] /= new_from_old.scale  # They keep their depths in the world.
        return True

    def _seed_points(self, keyframe: int, anchors: Correspondences) -> None:
        """Add the anchors as points to track, where the map has few of known depth.

        This is what starts a map at the right scale from a single image, with no sideways walk.
        """
        local_map = self._map
        limit = self._settings.seed_points
        first_id = keyframe * IDS_PER_KEYFRAME + IDS_PER_KEYFRAME // 2
        world_from_local = local_map.state(keyframe).world_from_local
        own = local_map.points_in(keyframe)[1]
        if world_from_local is None or own.mapped.sum() >= limit or (own.ids >= first_id).any():
            return
        camera = local_map.given
        pixels = camera.pixels(anchors.rays)
        pose = world_from_local.move(local_map.keyframes.pose(keyframe))
        depths = anchors.depths(pose) / world_from_local.scale
        rows = np.flatnonzero(camera.contains(pixels, 2 * MARGIN_PX) & (depths > 0))[:limit]
        seeds = Points.new(first_id, pixels[rows], anchors.rays[rows], 1 / depths[rows], _SEED_DEPTH_SIGMA)
        if len(seeds):  # Corners of unknown depth are most likely as far away as the anchor beside them.
            vague = local_map.point_rows(own.ids[~own.mapped & (own.hosts == keyframe)])
            guesses = seeds.inverse_depths[KDTree(seeds.rays).query(local_map.points.rays[vague])[1]]
            local_map.points.priors[vague] = local_map.points.inverse_depths[vague] = guesses
            local_map.points.prior_sigmas[vague] *= _GUESS_SIGMA_GAIN if len(seeds) >= _AMPLE_SEEDS else 1
        local_map.add_points(MapPoints.of(seeds))
        local_map.add_matches(keyframe, seeds.ids, seeds.pixels, SIGMA_FLOOR_PX)
