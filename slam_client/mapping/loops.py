"""Place recognition: closing loops in one local map, and merging a new map into an older one."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from slam_client.mapping.descriptors import dense_corners, describe
from slam_client.mapping.local_map import LocalMap, MapPoints
from slam_client.mapping.optimization.pose_graph import spread_correction
from slam_client.mapping.placement import place
from slam_client.sparse_map import LocalMapState, NewKeyframe
from slam_client.tracking.landmarks import are_similar_views
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.loops import DriftBound, LoopLimits, verify_loop
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.settings import Settings

_SCALES = (1.0, 1.4, 1.0, 0.7)
"""The sizes at which corners are described. A search of the whole map takes one of them, in rotation."""
_RECENT_KEYFRAMES = 10  # A place seen, or a fix received, within so many keyframes needs no loop.


class LoopSettings(Settings):
    """When the mapper searches for a loop, and what it accepts as one."""

    every_keyframes: int = 3
    """How often it searches. More often closes a loop sooner, and costs CPU."""
    long_loop_keyframes: int = 40
    """A place in view that was left so long ago is searched for from every keyframe, with dense corners."""
    restart_keyframes: int = 8
    """After a restart, this many keyframes all search for the old map."""
    covisible_points: int = 40
    """A keyframe that shares this many points with the latest ones is already connected to them."""
    max_candidates: int = 6000
    """The most old points in one search. A larger map is searched a part at a time."""
    place_keyframes: int = 6
    """Matches vote for a place, which is a keyframe and this many on either side."""
    min_votes: int = 10
    search_radius: float = 0.2
    """Round a point's predicted ray. It covers a drift of 11 degrees, or of a fifth of the point's depth."""
    max_view_change_deg: float = 45.0
    max_zoom: float = 2.0
    """The change in viewing angle and in distance that a descriptor is expected to survive."""
    max_hamming_bits: int = 64
    ratio: float = 0.9
    voting_ratio: float = 0.8
    """Lowe's ratio within one place, and against the whole map, where more match by chance."""
    threshold_px: float = 5.0
    sigma_px: float = 1.5
    min_inliers: int = 20
    """Fewer find more loops, and more false ones."""
    min_guided_inliers: int = 9
    """So few suffice for a long loop if two nearby keyframes ask for the same correction."""
    same_correction: float = 0.08
    """How close those two must be: in radians, and as a share of the depth."""
    max_orientation_sigma_deg: float = 2.0
    max_drift: float = 0.15
    """As a share of the way round the loop. A match further off is another place that looks the same."""
    negligible_drift_px: float = 4.0
    """Within this the tracker finds the old points by itself, and the map is left alone."""


@dataclass(frozen=True, eq=False)
class _LoopCandidate:
    pose: Rigid
    points: MapPoints
    matches: Correspondences
    pixels: Floats


def is_same_correction(mapped: Rigid, first: Rigid, second: Rigid, depth: float, tolerance: float) -> bool:
    """Whether two poses from loop matches agree within `tolerance`, and twice as well as with the map's.

    A few matches give a pose only roughly. Without the second test, one that found no drift would confirm
    any other whose error is within the tolerance.
    """

    def gap(pose: Rigid) -> float:
        change = pose.inverse() @ second
        return max(math.radians(change.angle_deg), float(np.linalg.norm(change.translation)) / depth)

    return gap(first) < min(tolerance, gap(mapped) / 2)


class LoopCloser:
    """Recognizes old places from new keyframes, by binary descriptors of the tracker's corners."""

    def __init__(self, local_map: LocalMap, seed: int, settings: LoopSettings = LoopSettings()) -> None:
        self._map = local_map
        self._seed = seed
        self._settings = settings
        self._attempts = 0
        self._unconfirmed: tuple[int, Rigid] | None = None
        """The last keyframe with too few matches to a place, and the pose that they gave it."""
        self._suspected = False
        """Whether the last keyframe's matches nearly sufficed, so that the next should try too."""

    def close(self, keyframe: NewKeyframe) -> bool:
        """Close a loop or merge two local maps if the keyframe shows an old place. Returns whether it did."""
        if not (found := self._recognize(keyframe)):
            return False
        old_from_new = place(self._map, keyframe.id, found.pose, found.matches)
        newest_host = int(found.points.hosts.max())
        if self._map.keyframes.local_map(newest_host) != self._map.keyframes.local_map(keyframe.id):
            self._merge(keyframe.id, newest_host, old_from_new)
        elif not self._close_loop(keyframe.id, found, old_from_new):
            return False
        self._map.add_matches(keyframe.id, found.points.ids, found.pixels, self._settings.sigma_px)
        return True

    def _recognize(self, keyframe: NewKeyframe) -> _LoopCandidate | None:
        old = self._non_covisible_points(keyframe.id)
        young = len(self._map.siblings(keyframe.id)) <= self._settings.restart_keyframes
        due = young or self._suspected or keyframe.id % self._settings.every_keyframes == 0
        self._suspected = False
        if min(len(old), len(keyframe.seen)) < 2 * self._settings.min_inliers:
            return None
        return self._search_in_view(keyframe, old, due) or (self._search_all(keyframe, old) if due else None)

    def _search_in_view(self, keyframe: NewKeyframe, old: MapPoints, due: bool) -> _LoopCandidate | None:
        """Match each old point only to the corners near its predicted ray, so that few match by chance."""
        expected, rays = self._in_view(old, keyframe.id)
        if len(expected) < 2 * self._settings.min_inliers:
            return None
        is_long = np.median(expected.hosts) < keyframe.id - self._settings.long_loop_keyframes
        if not (due or is_long):
            return None
        pixels = dense_corners(keyframe.image) if is_long else keyframe.seen.pixels
        near = cdist(self._map.optics.camera.rays(pixels), rays) < self._settings.search_radius
        least = self._settings.min_guided_inliers if is_long else self._settings.min_inliers
        found = self._verify(keyframe, pixels, expected, least, near)
        if found and len(found.points) < self._settings.min_inliers:
            return found if self._is_confirmed(keyframe.id, found) else None
        return found

    def _is_confirmed(self, keyframe_id: int, found: _LoopCandidate) -> bool:
        """Whether a recent keyframe's few matches asked for the same correction as this one's."""
        keyframes = self._map.keyframes
        earlier, earlier_pose = self._unconfirmed or (-1, found.pose)
        self._unconfirmed = (keyframe_id, found.pose)
        if earlier < keyframe_id - self._settings.every_keyframes or earlier not in keyframes:
            return False
        mapped = keyframes.pose(keyframe_id)
        expected = earlier_pose @ keyframes.pose(earlier).inverse() @ mapped
        depth = float(np.median(found.matches.depths(found.pose)))
        return is_same_correction(mapped, expected, found.pose, depth, self._settings.same_correction)

    def _search_all(self, keyframe: NewKeyframe, old: MapPoints) -> _LoopCandidate | None:
        """Let matches to all old points vote for a place, and then match with that place alone."""
        self._attempts += 1
        stretches = len(old) // self._settings.max_candidates + 1
        old = old[np.array_split(np.arange(len(old)), stretches)[-1 - self._attempts % stretches]]
        queries = describe(keyframe.image, keyframe.seen.pixels, _SCALES[self._attempts % len(_SCALES)])
        voted = self._most_voted(old, self._match([queries], old.descriptors, self._settings.voting_ratio)[1])
        return self._verify(keyframe, keyframe.seen.pixels, voted, self._settings.min_inliers)

    def _in_view(self, old: MapPoints, keyframe_id: int) -> tuple[MapPoints, Floats]:
        """The points in view from about their hosts' angle and distance, and their predicted rays."""
        keyframes, camera = self._map.keyframes, self._map.given
        old = old[np.isin(old.hosts, self._map.siblings(keyframe_id))]
        pose = keyframes.pose(keyframe_id)
        positions = keyframes.positions(old)
        then, now = positions - keyframes.lines(old)[0], positions - pose.translation
        rays = rays_to(now @ pose.rotation)
        usable = are_similar_views(then, now, self._settings.max_view_change_deg, self._settings.max_zoom)
        usable &= (np.abs(rays) < (camera.width / camera.fx / 2, camera.height / camera.fy / 2)).all(axis=1)
        return old[usable], rays[usable]

    def _most_voted(self, old: MapPoints, matched: Ints) -> MapPoints:
        """The points of that run of keyframes which has the most matches, or none if they are few."""
        keyframes = self._map.keyframes
        hosts = keyframes.rows(old.hosts)
        rows = np.arange(len(keyframes))
        places = np.abs(rows[:, None] - rows) <= self._settings.place_keyframes
        places &= keyframes.local_maps[:, None] == keyframes.local_maps
        votes = places[:, hosts[matched]].sum(axis=1)
        return old[places[votes.argmax(), hosts] & (votes.max() >= self._settings.min_votes)]

    def _non_covisible_points(self, keyframe_id: int) -> MapPoints:
        """Points of other local maps, and of hosts that share little with the last few keyframes.

        Across a drifted loop the tracker finds a few old points by chance, and those must not count.
        """
        local_map, keyframes = self._map, self._map.keyframes
        shared = local_map.shared_points(local_map.siblings(keyframe_id)[-3:])
        # A recent fix from the server holds this local map, so that it has no drift for a loop to take out.
        is_anchored = max(local_map.anchors, default=-math.inf) > keyframe_id - _RECENT_KEYFRAMES
        apart = (keyframes.ids < keyframe_id - _RECENT_KEYFRAMES) & (not is_anchored)
        apart |= keyframes.local_maps != keyframes.local_map(keyframe_id)
        apart &= shared < self._settings.covisible_points
        flat = np.array([not local_map.states[number].has_depth for number in keyframes.local_maps])
        hosts = keyframes.rows(local_map.points.hosts)
        described = local_map.points.descriptors.any(axis=1)
        return local_map.points[apart[hosts] & (local_map.points.mapped | flat[hosts]) & described]

    def _verify(
        self,
        keyframe: NewKeyframe,
        pixels: Floats,
        points: MapPoints,
        least: int,
        allowed: Mask | None = None,
    ) -> _LoopCandidate | None:
        """Match the keyframe's corners to the points, and find a pose with at least `least` inliers."""
        if len(pixels) < least or len(points) == 0:
            return None
        queries = [describe(keyframe.image, pixels, scale) for scale in _SCALES[1:]]
        asked, rows = self._match(queries, points.descriptors, self._settings.ratio, allowed)
        if len(asked) < least // 2:
            return None
        points, pixels = points[rows], pixels[asked]
        focal_px = self._map.focal_px
        matches = Correspondences(
            self._map.global_shutter_rays(keyframe.id, pixels),
            np.full(len(pixels), self._settings.sigma_px / focal_px),
            self._map.keyframes.positions(points),
        )
        limits = LoopLimits(
            threshold=self._settings.threshold_px / focal_px,
            min_inliers=min(least, self._settings.min_inliers // 2),
            max_orientation_sigma_deg=self._settings.max_orientation_sigma_deg,
        )
        if (loop := verify_loop(matches, limits, self._seed)) is None:
            return None
        inliers = loop.inliers
        self._suspected |= 2 * inliers.sum() >= self._settings.min_inliers
        if inliers.sum() < least:
            return None
        return _LoopCandidate(loop.old_from_camera, points[inliers], matches[inliers], pixels[inliers])

    def _merge(self, keyframe_id: int, old_keyframe: int, old_from_new: Similarity) -> None:
        """Move the keyframe's whole local map into the frame of an older one."""
        local_map = self._map
        old, new = local_map.state(old_keyframe), local_map.state(keyframe_id)
        moved = local_map.keyframes.of(local_map.siblings(keyframe_id)).moved(old_from_new)
        moved.local_maps[:] = local_map.keyframes.local_map(old_keyframe)
        local_map.set_frames(moved)
        world_from_old = new.world_from_local and new.world_from_local @ old_from_new.inverse()
        merged = LocalMapState(old.has_depth or new.has_depth, old.world_from_local or world_from_old)
        local_map.set_state(keyframe_id, merged)

    def _close_loop(self, keyframe_id: int, found: _LoopCandidate, correction: Similarity) -> bool:
        """Spread the correction round the loop, unless it is negligible or more than drift can explain."""
        local_map = self._map
        pose = local_map.keyframes.pose(keyframe_id)
        if np.median(found.matches.errors(pose)) * local_map.focal_px < self._settings.negligible_drift_px:
            return False
        keyframes = local_map.keyframes.of(local_map.siblings(keyframe_id))
        start = np.median(found.points.hosts)
        steps = np.diff(keyframes.centres[keyframes.ids >= start], axis=0)
        longest = self._settings.max_drift * np.linalg.norm(steps, axis=1).sum()
        if not DriftBound(longest**2 * np.eye(3)).allows(correction, pose.translation):
            return False
        held = np.array([*keyframes.ids[keyframes.ids <= start], *local_map.anchors])
        spread_correction(local_map, keyframe_id, correction, held)
        return True

    def _match(
        self, queries: list[Ints], stored: Ints, ratio: float, allowed: Mask | None = None
    ) -> tuple[Ints, Ints]:
        """Rows of distinctive nearest neighbours, one to one. `queries` are the corners at each scale."""
        count = len(queries[0])
        mask = None if allowed is None else np.tile(allowed, (len(queries), 1)).view(np.uint8)
        bits, rows = cv2.batchDistance(
            np.vstack(queries), stored, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2, mask=mask
        )
        asked = np.flatnonzero(
            (bits[:, 0] < self._settings.max_hamming_bits) & (bits[:, 0] < ratio * bits[:, 1])
        )
        asked = asked[best_per_group(rows[asked, 0], bits[asked, 0])]
        asked = asked[best_per_group(asked % count, bits[asked, 0])]
        return asked % count, rows[asked, 0]
