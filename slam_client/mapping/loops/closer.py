"""Closing loops in one local map, and merging a new local map into an older one.

A match further from the path than drift usually takes it is either a place that looks the same, or a sign
that the path is wrong. A path that is wrong also ends with a wrong orientation or scale, which the match
measures. If undoing those errors along the path closes the gap, it is a loop. If not, the user is told.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.loops.recognition import LoopCandidate, PlaceRecognizer, is_same_correction
from slam_client.mapping.loops.settings import LoopSettings
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.mapping.placement import place
from slam_client.sparse_map import LocalMapState, NewKeyframe
from slam_core.arrays import Floats
from slam_core.geometry.transforms import Rigid, Similarity


def open_share(centres: Floats, end: Floats) -> float:
    """The gap between a path's last position and where it should `end`, over the path's length."""
    length = float(np.linalg.norm(np.diff(centres, axis=0), axis=1).sum())
    return float(np.linalg.norm(centres[-1] - end)) / max(length, 1e-12)


def without_drift(centres: Floats, correction: Similarity) -> Floats:
    """The path if the rotation and the scale that `correction` undoes had built up evenly along it."""
    steps = np.diff(centres, axis=0)
    shares = (np.arange(len(steps))[:, None] + 0.5) / len(steps)
    turns = Rotation.from_rotvec(shares * Rotation.from_matrix(correction.rotation).as_rotvec())
    return np.cumsum(np.vstack([centres[:1], correction.scale**shares * turns.apply(steps)]), axis=0)


class LoopCloser:
    def __init__(self, local_map: LocalMap, seed: int, settings: LoopSettings = LoopSettings()) -> None:
        self.warnings: list[str] = []
        """Loops that could be neither closed nor dismissed. Their reader clears them."""
        self.misfit = (0.0, 0.0)
        """The distance and the angle in degrees by which the path misses such a loop, until one is closed."""
        self._map = local_map
        self._settings = settings
        self._recognizer = PlaceRecognizer(local_map, seed, settings)
        self._closed_at = -math.inf
        """The keyframe that last closed a loop."""
        self._rejected = Similarity()
        self._rejections = 0
        """The last correction that was too large for drift, and how many keyframes in a row asked for it."""

    def close(self, keyframe: NewKeyframe) -> bool:
        """Close a loop or merge two local maps if the keyframe shows an old place. Returns whether it did."""
        if keyframe.previous_from_camera is None:
            self.misfit = (0.0, 0.0)
        with_retired = keyframe.id > self._closed_at + self._settings.retired_pause_keyframes
        if not (found := self._recognizer.recognize(keyframe, with_retired)):
            return False
        old_from_new = place(self._map, keyframe.id, found.pose, found.matches)
        old_local_map = self._map.path().local_map(int(found.points.hosts.max()))
        if old_local_map != self._map.keyframes.local_map(keyframe.id):
            self._merge(keyframe.id, old_local_map, old_from_new)
        elif not self._close_loop(keyframe, found, old_from_new):
            return False
        self._closed_at = keyframe.id
        self._rejections = 0
        self.misfit = (0.0, 0.0)
        self._map.add_matches(keyframe.id, found.points.ids, found.pixels, self._settings.sigma_px)
        return True

    def _merge(self, keyframe_id: int, old_local_map: int, old_from_new: Similarity) -> None:
        """Move the keyframe's whole local map into the frame of an older one."""
        local_map = self._map
        old, new = local_map.states[old_local_map], local_map.state(keyframe_id)
        moved = local_map.keyframes.of(local_map.siblings(keyframe_id)).moved(old_from_new)
        moved.local_maps[:] = old_local_map
        local_map.set_frames(moved)
        world_from_old = new.world_from_local and new.world_from_local @ old_from_new.inverse()
        merged = LocalMapState(old.has_depth or new.has_depth, old.world_from_local or world_from_old)
        local_map.set_state(keyframe_id, merged)

    def _close_loop(self, keyframe: NewKeyframe, found: LoopCandidate, correction: Similarity) -> bool:
        """Spread the correction round the loop, unless it is negligible or more than drift can explain."""
        path = self._map.path()
        pose = path.pose(keyframe.id)
        if np.median(found.matches.errors(pose)) * self._map.focal_px < self._settings.negligible_drift_px:
            return False
        start = int(np.median(found.points.hosts))
        centres = path.centres[(path.ids >= start) & (path.local_maps == path.local_map(keyframe.id))]
        share = open_share(centres, found.pose.translation)
        if share >= self._settings.max_drift:
            self._note_rejection(pose, found, correction)
            if self._rejections < self._settings.insisting_keyframes:
                return False
            if not self._is_explained(centres, found.pose.translation, correction):
                gap = math.dist(pose.translation, found.pose.translation)
                self.misfit = (gap, Rigid(correction.rotation).angle_deg)
                self._warn_once(keyframe.time_s, share)
                return False
        spread_correction(self._map, keyframe.id, correction, start)
        return True

    def _note_rejection(self, mapped: Rigid, found: LoopCandidate, correction: Similarity) -> None:
        depth = float(np.median(found.matches.depths(found.pose)))
        expected = self._rejected.move(mapped)
        is_same = is_same_correction(mapped, expected, found.pose, depth, 2 * self._settings.same_correction)
        self._rejections = self._rejections + 1 if is_same else 1
        self._rejected = correction

    def _is_explained(self, centres: Floats, end: Floats, correction: Similarity) -> bool:
        """Whether the drift in orientation and scale that the match measures accounts for the gap."""
        return (
            Rigid(correction.rotation).angle_deg < self._settings.max_drift_deg
            and abs(math.log(correction.scale)) < math.log(self._settings.max_scale_drift)
            and open_share(without_drift(centres, correction), end) < self._settings.max_drift
        )

    def _warn_once(self, time_s: float, share: float) -> None:
        if self._rejections == self._settings.insisting_keyframes:
            self.warnings.append(
                f"the view at time stamp {time_s:.1f} matches an earlier one, but the path misses that place "
                f"by {share:.0%} of the way round: either two places look alike, or the path is wrong"
            )
