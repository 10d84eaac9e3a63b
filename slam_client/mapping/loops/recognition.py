"""Place recognition: a new keyframe's pose among the points of an earlier visit."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.loops.descriptors import dense_corners, describe, thumbnail
from slam_client.mapping.loops.settings import LoopSettings
from slam_client.mapping.points import MapPoints
from slam_client.sparse_map import KeyframePoses, NewKeyframe
from slam_client.tracking.landmarks import are_similar_views
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.loops import LoopLimits, verify_loop
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid

_SCALES = (1.0, 1.4, 1.0, 0.7)
"""The sizes at which corners are described. A search of the whole map takes one of them, in rotation."""
_RECENT_KEYFRAMES = 10  # A place seen, or a fix received, within so many keyframes needs no loop.


@dataclass(frozen=True, eq=False)
class LoopCandidate:
    """The old points that a keyframe shows at these pixels, and the pose that they give it."""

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


class PlaceRecognizer:
    """Recognizes old places from new keyframes, by binary descriptors of the tracker's corners."""

    def __init__(self, local_map: LocalMap, seed: int, settings: LoopSettings) -> None:
        self._map = local_map
        self._seed = seed
        self._settings = settings
        self._attempts = 0
        self._path = KeyframePoses.none()
        """The poses of all keyframes, retired ones too, as of the present search."""
        self._thumbnails: dict[int, Floats] = {}
        self._unconfirmed: tuple[int, Rigid] | None = None
        """The last keyframe with too few matches to a place, and the pose that they gave it."""
        self._suspected = False
        """Whether the last keyframe's matches nearly sufficed, so that the next should try too."""

    def recognize(self, keyframe: NewKeyframe, with_retired: bool) -> LoopCandidate | None:
        self._path = self._map.path()
        self._thumbnails[keyframe.id] = thumbnail(keyframe.image)
        self._thumbnails = {number: self._thumbnails[number] for number in self._path.ids.tolist()}
        old = self._non_covisible_points(keyframe.id)
        if with_retired:
            old = MapPoints.join([self._retired_points(keyframe.id), old])
        young = len(self._map.siblings(keyframe.id)) <= self._settings.restart_keyframes
        due = young or self._suspected or keyframe.id % self._settings.every_keyframes == 0
        self._suspected = False
        if min(len(old), len(keyframe.seen)) < 2 * self._settings.min_inliers:
            return None
        own = old[self._path.local_maps[self._path.rows(old.hosts)] == self._path.local_map(keyframe.id)]
        found = self._search_in_view(keyframe, own, due)
        if found or not due:
            return found
        return self._search_retrieved(keyframe, own) or self._search_all(keyframe, old)

    def _search_in_view(self, keyframe: NewKeyframe, old: MapPoints, due: bool) -> LoopCandidate | None:
        """Match each old point only to the corners near its predicted ray, so that few match by chance."""
        expected, rays = self._in_view(old, self._path.pose(keyframe.id))
        if len(expected) < 2 * self._settings.min_inliers:
            return None
        is_long = np.median(expected.hosts) < keyframe.id - self._settings.long_loop_keyframes
        if not (due or is_long):
            return None
        pixels = dense_corners(keyframe.image) if is_long else keyframe.seen.pixels
        least = self._settings.min_guided_inliers if is_long else self._settings.min_inliers
        found = self._verify(keyframe, pixels, expected, least, rays)
        if found and len(found.points) < self._settings.min_inliers:
            return found if self._is_confirmed(keyframe.id, found) else None
        return found

    def _search_retrieved(self, keyframe: NewKeyframe, old: MapPoints) -> LoopCandidate | None:
        """Search as from the old keyframe whose thumbnail is most similar, wherever the path has drifted."""
        hosts = np.unique(old.hosts[old.hosts < keyframe.id - self._settings.long_loop_keyframes]).tolist()
        scores = [self._thumbnails[number] @ self._thumbnails[keyframe.id] for number in hosts]
        if max(scores, default=0.0) < self._settings.min_thumbnail_score:
            return None
        expected, rays = self._in_view(old, self._path.pose(hosts[int(np.argmax(scores))]))
        return self._verify(
            keyframe, dense_corners(keyframe.image), expected, self._settings.min_inliers, rays
        )

    def _is_confirmed(self, keyframe_id: int, found: LoopCandidate) -> bool:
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

    def _search_all(self, keyframe: NewKeyframe, old: MapPoints) -> LoopCandidate | None:
        """Let matches to all old points vote for a place, and then match with that place alone."""
        self._attempts += 1
        stretches = len(old) // self._settings.max_candidates + 1
        old = old[np.array_split(np.arange(len(old)), stretches)[-1 - self._attempts % stretches]]
        queries = describe(keyframe.image, keyframe.seen.pixels, _SCALES[self._attempts % len(_SCALES)])
        voted = self._most_voted(old, self._match([queries], old.descriptors, self._settings.voting_ratio)[1])
        return self._verify(keyframe, keyframe.seen.pixels, voted, self._settings.min_inliers)

    def _in_view(self, old: MapPoints, pose: Rigid) -> tuple[MapPoints, Floats]:
        """The points in view from about their hosts' angle and distance, and their predicted rays."""
        keyframes, camera = self._path, self._map.given
        positions = keyframes.positions(old)
        then, now = positions - keyframes.lines(old)[0], positions - pose.translation
        rays = rays_to(now @ pose.rotation)
        usable = are_similar_views(then, now, self._settings.max_view_change_deg, self._settings.max_zoom)
        usable &= (np.abs(rays) < (camera.width / camera.fx / 2, camera.height / camera.fy / 2)).all(axis=1)
        return old[usable], rays[usable]

    def _most_voted(self, old: MapPoints, matched: Ints) -> MapPoints:
        """The points of that run of keyframes which has the most matches, or none if they are few."""
        keyframes = self._path
        hosts = keyframes.rows(old.hosts)
        rows = np.arange(len(keyframes))
        places = np.abs(rows[:, None] - rows) <= self._settings.place_keyframes
        places &= keyframes.local_maps[:, None] == keyframes.local_maps
        votes = places[:, hosts[matched]].sum(axis=1)
        return old[places[votes.argmax(), hosts] & (votes.max() >= self._settings.min_votes)]

    def _retired_points(self, keyframe_id: int) -> MapPoints:
        """Those of other local maps, and of hosts that faced the same way, as orientation drifts little."""
        retired = self._path[~np.isin(self._path.ids, self._map.keyframes.ids)]
        cosines = retired.rotations[:, :, 2] @ self._path.pose(keyframe_id).rotation[:, 2]
        is_facing = cosines > math.cos(math.radians(self._settings.max_view_change_deg))
        is_apart = retired.local_maps != self._path.local_map(keyframe_id)
        return self._map.retired.points(
            retired[is_apart | (is_facing & (not self._is_anchored(keyframe_id)))]
        )

    def _is_anchored(self, keyframe_id: int) -> bool:
        """Whether a recent fix from the server holds the map, so that a loop has no drift to take out."""
        return max(self._map.anchors, default=-math.inf) > keyframe_id - _RECENT_KEYFRAMES

    def _non_covisible_points(self, keyframe_id: int) -> MapPoints:
        """Points of other local maps, and of hosts that share little with the last few keyframes.

        Across a drifted loop the tracker finds a few old points by chance, and those must not count.
        """
        local_map, keyframes = self._map, self._map.keyframes
        shared = local_map.shared_points(local_map.siblings(keyframe_id)[-3:])
        apart = (keyframes.ids < keyframe_id - _RECENT_KEYFRAMES) & (not self._is_anchored(keyframe_id))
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
        predicted_rays: Floats | None = None,
    ) -> LoopCandidate | None:
        """Match the keyframe's corners to the points, and find a pose with at least `least` inliers."""
        if len(pixels) < least or len(points) == 0:
            return None
        allowed = None
        if predicted_rays is not None:
            allowed = (
                cdist(self._map.optics.camera.rays(pixels), predicted_rays) < self._settings.search_radius
            )
        queries = [describe(keyframe.image, pixels, scale) for scale in _SCALES[1:]]
        asked, rows = self._match(queries, points.descriptors, self._settings.ratio, allowed)
        if len(asked) < least // 2:
            return None
        points, pixels = points[rows], pixels[asked]
        focal_px = self._map.focal_px
        matches = Correspondences(
            self._map.global_shutter_rays(keyframe.id, pixels),
            np.full(len(pixels), self._settings.sigma_px / focal_px),
            self._path.positions(points),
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
        return LoopCandidate(loop.old_from_camera, points[inliers], matches[inliers], pixels[inliers])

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
