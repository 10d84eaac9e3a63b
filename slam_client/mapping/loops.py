"""Place recognition: closing loops in one local map, and merging a new map into an older one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from slam_client.mapping.descriptors import dense_corners, describe
from slam_client.mapping.local_map import LocalMap, MapPoints
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.mapping.placement import place
from slam_client.sparse_map import LocalMapState, Measurements, NewKeyframe
from slam_core.arrays import Floats, Ints, Mask, best_per_group, unit
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.loops import DriftBound, LoopLimits, verify_loop
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity

_EVERY = 3
_LONG_LOOP = 40  # Keyframes. A place left so long ago is worth a search from every keyframe.
_EAGER_KEYFRAMES = 8  # After a restart, this many keyframes all search for the old map.
_SCALES = (1.0, 1.4, 1.0, 0.7)
_MAX_CANDIDATES = 6000
_PLACE_KEYFRAMES, _MIN_VOTES = 6, 10  # A place is a keyframe and so many on either side.
_SEARCH_RADIUS = 0.2  # Round where a point should be, as a ray: a drift of 11°, or of a fifth of its depth.
_MIN_VIEW_COSINE, _MAX_ZOOM = math.cos(math.radians(45)), 2.0
_MAX_DRIFT = 0.15  # Of the way round the loop. Further off, it is another place that looks the same.
_MAX_BITS, _RATIO, _VOTING_RATIO = 64, 0.9, 0.8
_THRESHOLD_PX, _SIGMA_PX = 5.0, 1.5
_MIN_INLIERS, _MIN_GUIDED_INLIERS, _COVISIBLE_POINTS = 20, 9, 40
_SAME_POSE = 0.08  # In radians, and as a share of the depth.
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
        self._unconfirmed: tuple[int, Rigid] | None = None
        """The last keyframe with too few matches to a place, and the pose that they gave it."""
        self._suspected = False
        """Whether the last keyframe's matches nearly sufficed, so that the next should try too."""

    def close(self, keyframe: NewKeyframe) -> bool:
        """Whether the newest keyframe was recognized, and the map changed for it."""
        if not (found := self._recognize(keyframe)):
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
        young = len(self._map.siblings(keyframe.id)) <= _EAGER_KEYFRAMES
        due, self._suspected = young or self._suspected or keyframe.id % _EVERY == 0, False
        if min(len(old), len(keyframe.seen)) < 2 * _MIN_INLIERS:
            return None
        return self._search_in_view(keyframe, old, due) or (self._search_all(keyframe, old) if due else None)

    def _search_in_view(self, keyframe: NewKeyframe, old: MapPoints, due: bool) -> _LoopCandidate | None:
        """Match each old point with the corners round where it should be. Few then match by chance."""
        expected, rays = self._in_view(old, keyframe.id)
        if len(expected) < 2 * _MIN_INLIERS:
            return None
        is_long = np.median(expected.hosts) < keyframe.id - _LONG_LOOP
        if not (due or is_long):
            return None
        pixels = dense_corners(keyframe.image) if is_long else keyframe.seen.pixels
        near = cdist(self._map.optics.camera.rays(pixels), rays) < _SEARCH_RADIUS
        found = self._verify(
            keyframe, pixels, expected, _MIN_GUIDED_INLIERS if is_long else _MIN_INLIERS, near
        )
        return (
            found
            if found and (len(found.points) >= _MIN_INLIERS or self._is_confirmed(keyframe.id, found))
            else None
        )

    def _is_confirmed(self, keyframe_id: int, found: _LoopCandidate) -> bool:
        """Whether a recent keyframe's few matches asked for the same correction as this one's."""
        keyframes, earlier, self._unconfirmed = (
            self._map.keyframes,
            self._unconfirmed,
            (keyframe_id, found.pose),
        )
        if earlier is None or earlier[0] < keyframe_id - _EVERY or earlier[0] not in keyframes:
            return False
        expected = earlier[1] @ keyframes.pose(earlier[0]).inverse() @ keyframes.pose(keyframe_id)
        miss, depth = expected.inverse() @ found.pose, np.median(found.matches.depths(found.pose))
        return bool(max(math.radians(miss.angle_deg), np.linalg.norm(miss.translation) / depth) < _SAME_POSE)

    def _search_all(self, keyframe: NewKeyframe, old: MapPoints) -> _LoopCandidate | None:
        """Let matches to all old points vote for a place, and then match with that place alone."""
        self._attempts += 1
        stretches = len(old) // _MAX_CANDIDATES + 1  # A large map is searched a part at a time.
        old = old[np.array_split(np.arange(len(old)), stretches)[-1 - self._attempts % stretches]]
        queries = describe(keyframe.image, keyframe.seen.pixels, _SCALES[self._attempts % len(_SCALES)])
        voted = self._most_voted(old, _match([queries], old.descriptors, _VOTING_RATIO)[1])
        return self._verify(keyframe, keyframe.seen.pixels, voted, _MIN_INLIERS) if len(voted) else None

    def _in_view(self, old: MapPoints, keyframe_id: int) -> tuple[MapPoints, Floats]:
        """The points that the keyframe should see much as their hosts did, and their rays."""
        keyframes, camera = self._map.keyframes, self._map.given
        old = old[np.isin(old.hosts, self._map.siblings(keyframe_id))]
        pose, positions = keyframes.pose(keyframe_id), keyframes.positions(old)
        then, now = positions - keyframes.lines(old)[0], positions - pose.translation
        zooms = np.linalg.norm(then, axis=1) / np.linalg.norm(now, axis=1)
        rays = rays_to(now @ pose.rotation)
        usable = (
            (np.abs(rays) < (camera.width / camera.fx / 2, camera.height / camera.fy / 2)).all(axis=1)
            & ((unit(then) * unit(now)).sum(axis=1) > _MIN_VIEW_COSINE)
            & (np.maximum(zooms, 1 / zooms) < _MAX_ZOOM)
        )
        return old[usable], rays[usable]

    def _most_voted(self, old: MapPoints, matched: Ints) -> MapPoints:
        """The points of that run of keyframes which has the most matches, or none if they are few."""
        keyframes = self._map.keyframes
        hosts = keyframes.rows(old.hosts)
        rows = np.arange(len(keyframes))
        places = (np.abs(rows[:, None] - rows) <= _PLACE_KEYFRAMES) & (
            keyframes.local_maps[:, None] == keyframes.local_maps
        )
        votes = places[:, hosts[matched]].sum(axis=1)
        return old[places[votes.argmax(), hosts] & (votes.max() >= _MIN_VOTES)]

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
        if self._is_anchored(keyframe_id):
            apart &= keyframes.local_maps != keyframes.local_map(keyframe_id)
        return local_map.points[apart[hosts] & (local_map.points.mapped | flat[hosts]) & described]

    def _is_anchored(self, keyframe_id: int) -> bool:
        """Whether the server's recent fixes hold the map, so that it has no drift for a loop to take out."""
        return max(self._map.anchors, default=-math.inf) > keyframe_id - 10

    def _verify(
        self,
        keyframe: NewKeyframe,
        pixels: Floats,
        points: MapPoints,
        least: int,
        allowed: Mask | None = None,
    ) -> _LoopCandidate | None:
        """Match the keyframe's corners to the points, and find a pose that at `least` so many agree on."""
        if len(pixels) < least:
            return None
        queries = [describe(keyframe.image, pixels, scale) for scale in _SCALES[1:]]
        asked, rows = _match(queries, points.descriptors, _RATIO, allowed)
        if len(asked) < least // 2:
            return None
        points, pixels, focal_px = points[rows], pixels[asked], self._map.focal_px
        matches = Correspondences(
            self._map.global_shutter_rays(keyframe.id, pixels),
            np.full(len(pixels), _SIGMA_PX / focal_px),
            self._map.keyframes.positions(points),
        )
        limits = LoopLimits(
            threshold=_THRESHOLD_PX / focal_px,
            min_inliers=min(least, _MIN_INLIERS // 2),
            max_orientation_sigma_deg=2,
        )
        if (loop := verify_loop(matches, limits, self._seed)) is None:
            return None
        inliers = loop.inliers
        self._suspected |= 2 * inliers.sum() >= _MIN_INLIERS
        if inliers.sum() < least:
            return None
        return _LoopCandidate(loop.old_from_camera, points[inliers], matches[inliers], pixels[inliers])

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
        if drift_px < _NEGLIGIBLE_DRIFT_PX:
            return False
        keyframes = local_map.keyframes[local_map.keyframes.rows(local_map.siblings(keyframe_id))]
        path = keyframes.centres[keyframes.ids >= np.median(found.points.hosts)]
        longest = _MAX_DRIFT * np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        if not DriftBound(longest**2 * np.eye(3)).allows(
            correction, local_map.keyframes.pose(keyframe_id).translation
        ):
            return False
        older = local_map.keyframes.ids[local_map.keyframes.ids <= np.median(found.points.hosts)]
        spread_correction(local_map, keyframe_id, correction, np.concatenate([older, anchored]))
        return True


def _match(queries: list[Ints], stored: Ints, ratio: float, allowed: Mask | None = None) -> tuple[Ints, Ints]:
    """Rows of distinctive nearest neighbours, one to one. `queries` hold the same points at each scale."""
    count, mask = (
        len(queries[0]),
        None if allowed is None else np.tile(allowed, (len(queries), 1)).view(np.uint8),
    )
    bits, rows = cv2.batchDistance(
        np.vstack(queries), stored, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2, mask=mask
    )
    asked = np.flatnonzero((bits[:, 0] < _MAX_BITS) & (bits[:, 0] < ratio * bits[:, 1]))
    asked = asked[best_per_group(rows[asked, 0], bits[asked, 0])]
    asked = asked[best_per_group(asked % count, bits[asked, 0])]
    return asked % count, rows[asked, 0]
