"""Place recognition: closing loops in one local map, and merging a new map into an older one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from slam_client.mapping.descriptors import describe
from slam_client.mapping.local_map import LocalMap, MapPoints, Observations
from slam_client.mapping.optimization.pose_graph import optimize_pose_graph
from slam_client.mapping.placement import place
from slam_client.sparse_map import LocalMapState, Measurements, NewKeyframe
from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.geometry.absolute_pose import Correspondences, estimate_pose
from slam_core.geometry.transforms import Rigid, Similarity

_EVERY = 3
_EAGER_KEYFRAMES = 8  # After a restart, this many keyframes all search for the old map.
_SCALES = (1.0, 1.4, 1.0, 0.7)
_MAX_CANDIDATES = 6000
_MAX_BITS, _RATIO = 64, 0.9
_THRESHOLD_PX, _SIGMA_PX = 5.0, 1.5
_MIN_INLIERS, _COVISIBLE_POINTS = 20, 40
_NEGLIGIBLE_DRIFT_PX = 4.0  # Within this the tracker finds the old points by itself.


@dataclass(frozen=True, eq=False)
class _LoopCandidate:
    pose: Rigid
    points: MapPoints
    matches: Correspondences
    pixels: Floats


class LoopCloser:
    def __init__(self, local_map: LocalMap, seed: int) -> None:
        self._map, self._seed = local_map, seed
        self._attempts = 0

    def close(self, keyframe: NewKeyframe) -> bool:
        """Whether the newest keyframe was recognized, and the map changed for it."""
        young = len(self._map.siblings(keyframe.id)) <= _EAGER_KEYFRAMES
        if not (young or keyframe.id % _EVERY == 0) or not (found := self._recognize(keyframe)):
            return False
        old_from_new = place(self._map, keyframe.id, found.pose, found.matches)
        newest_host = int(found.points.hosts.max())
        if self._map.keyframes.local_map(newest_host) != self._map.keyframes.local_map(keyframe.id):
            self._merge(keyframe.id, newest_host, old_from_new)
        elif not self._close_loop(keyframe.id, found, old_from_new):
            return False
        self._map.add_observations(
            keyframe.id, Measurements(found.points.ids, found.pixels, np.full(len(found.points), _SIGMA_PX))
        )
        return True

    def _recognize(self, keyframe: NewKeyframe) -> _LoopCandidate | None:
        old = self._non_covisible_points(keyframe.id)
        seen = self._map.seen_by(keyframe.id)
        if min(len(old), len(seen)) < 2 * _MIN_INLIERS:
            return None
        scale = _SCALES[self._attempts % len(_SCALES)]
        self._attempts = self._attempts + 1
        asked, rows = _match(describe(keyframe.image, seen.pixels, scale), old.descriptors)
        local_maps = self._map.keyframes.local_maps[self._map.keyframes.rows(old.hosts[rows])]
        if len(rows) < _MIN_INLIERS:
            return None
        same = local_maps == np.bincount(local_maps).argmax()
        return self._verify(old[rows[same]], seen[asked[same]])

    def _non_covisible_points(self, keyframe_id: int) -> MapPoints:
        """Points of other local maps, and of hosts that share little with the last few keyframes.

        Across a drifted loop the tracker finds a few old points by chance, and those must not count.
        """
        local_map, keyframes = self._map, self._map.keyframes
        apart = local_map.shared_points(local_map.siblings(keyframe_id)[-3:]) < _COVISIBLE_POINTS
        apart &= (keyframes.local_maps != keyframes.local_map(keyframe_id)) | (
            keyframes.ids < keyframe_id - 10
        )
        flat = np.array([not local_map.states[number].has_depth for number in keyframes.local_maps])
        hosts = keyframes.rows(local_map.points.hosts)
        described = local_map.points.descriptors.any(axis=1)
        rows = np.flatnonzero(apart[hosts] & (local_map.points.mapped | flat[hosts]) & described)
        stretches = len(rows) // _MAX_CANDIDATES + 1  # A large map is searched a part at a time.
        return local_map.points[np.array_split(rows, stretches)[-1 - self._attempts % stretches]]

    def _verify(self, points: MapPoints, seen: Observations) -> _LoopCandidate | None:
        focal_px = self._map.focal_px
        matches = Correspondences(
            seen.rays, np.full(len(seen), _SIGMA_PX / focal_px), self._map.keyframes.positions(points)
        )
        fit = estimate_pose(matches, _THRESHOLD_PX / focal_px, self._seed)
        if fit is None or fit.inlier_count < _MIN_INLIERS or fit.orientation_sigma_deg > 2:
            return None
        return _LoopCandidate(fit.pose, points[fit.inliers], matches[fit.inliers], seen.pixels[fit.inliers])

    def _merge(self, keyframe_id: int, old_keyframe: int, old_from_new: Similarity) -> None:
        local_map = self._map
        old, new = local_map.state(old_keyframe), local_map.state(keyframe_id)
        moved = local_map.keyframes[local_map.keyframes.rows(local_map.siblings(keyframe_id))].moved(
            old_from_new
        )
        local_map.set_frames(
            replace(moved, local_maps=np.full(len(moved), local_map.keyframes.local_map(old_keyframe)))
        )
        world_from_old = new.world_from_local and new.world_from_local @ old_from_new.inverse()
        local_map.set_state(
            keyframe_id, LocalMapState(old.has_depth or new.has_depth, old.world_from_local or world_from_old)
        )

    def _close_loop(self, keyframe_id: int, found: _LoopCandidate, correction: Similarity) -> bool:
        local_map = self._map
        drift_px = np.median(found.matches.errors(local_map.keyframes.pose(keyframe_id))) * local_map.focal_px
        anchored = np.array(list(local_map.anchors), int)
        if drift_px < _NEGLIGIBLE_DRIFT_PX or (anchored > keyframe_id - 10).any():
            return False
        older = local_map.keyframes.ids[local_map.keyframes.ids <= np.median(found.points.hosts)]
        optimize_pose_graph(local_map, keyframe_id, correction, np.concatenate([older, anchored]))
        return True


def _match(queries: Ints, stored: Ints) -> tuple[Ints, Ints]:
    """Rows of distinctive nearest neighbours, one to one."""
    bits, rows = cv2.batchDistance(queries, stored, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2)
    asked = np.flatnonzero((bits[:, 0] < _MAX_BITS) & (bits[:, 0] < _RATIO * bits[:, 1]))
    asked = asked[best_per_group(rows[asked, 0], bits[asked, 0])]
    return asked, rows[asked, 0]
