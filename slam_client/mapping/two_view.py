"""Initializing a map from two views of a planar or a general scene.

Until then the camera is taken to turn on the spot. The essential matrix and the decompositions of a
homography each propose a motion. A plane fits two of them, so one is accepted only when its cost is clearly
below that of every proposal with another direction of travel.

Where things move, several rigid motions fit parts of the picture. The world's is the one whose corners are
spread most widely, since an object is compact and its background surrounds it. The rest stay out of the map.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import poselib

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.settings import DEFAULT_MAPPING, MappingSettings
from slam_client.sparse_map import LocalMapState
from slam_core.arrays import Floats, Mask, unit
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid

_MIN_RAYS = 30
_PARTNER_POINTS = 100  # The other view is the oldest keyframe that shares this many points with the newest,
_PARTNER_SHARE = 0.6  # or this fraction of what the best one shares.
_SAME_DIRECTION = np.cos(np.radians(20))  # Translations within this angle are the same proposal.
_FLAT_RELIEF = 0.1  # Scenes with less relief than this count as about equally flat.
_RIVAL_COST_RATIO = 2.0  # Every motion within this factor of the best cost must have enough parallax.
_NOISE_PX = 0.05  # A floor under the costs, which keeps their ratios meaningful on exact data.


@dataclass(frozen=True, eq=False)
class FirstMotion:
    first_from_second: Rigid
    """In units that make the median depth 1."""
    is_moving: Mask
    """The corners that belong to other motions. A few stray ones are left to the robust loss."""


@dataclass(frozen=True, eq=False)
class _Proposal:
    second_from_first: Rigid
    errors_px: Floats
    inliers: Mask
    parallax_deg: float
    inverse_depths: Floats
    """Of the inliers."""

    def cost(self, counted: Mask, threshold_px: float) -> float:
        """The mean of the truncated squared errors (MSAC)."""
        return float(np.mean(np.minimum(self.errors_px[counted], threshold_px) ** 2)) + _NOISE_PX**2

    @property
    def relief(self) -> float:
        """The relative spread of the inverse depths: 0 for a plane that faces the camera."""
        return float(np.std(self.inverse_depths) / np.mean(self.inverse_depths))


@dataclass(frozen=True, eq=False)
class _Pair:
    """The rays of the corners that two views share."""

    first: Floats
    second: Floats
    focal_px: float
    threshold_px: float
    seed: int

    def proposals(self, fitted: Mask) -> list[_Proposal]:
        """Motions that fit some of the corners, with the errors of all. The best for those comes first."""
        if fitted.sum() < _MIN_RAYS:
            return []
        limits = self.focal_px, self.threshold_px
        motions = _motions(self.first[fitted], self.second[fitted], *limits, self.seed)
        judged = (_judge(motion, self.first, self.second, *limits) for motion in motions)
        return sorted(filter(None, judged), key=lambda proposal: proposal.cost(fitted, self.threshold_px))


def initialize_from_two_views(
    local_map: LocalMap, keyframe_id: int, margin_deg: float, seed: int, settings: MappingSettings
) -> bool:
    """Set the keyframes' positions from the motion since an earlier keyframe, if that motion is certain."""
    earlier = local_map.siblings(keyframe_id)[:-1]
    if len(earlier) == 0:
        return False
    shared = local_map.shared_points(keyframe_id)[local_map.keyframes.rows(earlier)]
    partner = int(earlier[np.argmax(shared >= min(_PARTNER_POINTS, _PARTNER_SHARE * shared.max()))])
    first, second = local_map.seen_by(partner), local_map.seen_by(keyframe_id)
    _, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
    pose = local_map.keyframes.pose(keyframe_id)
    turn = pose.rotation.T @ local_map.keyframes.pose(partner).rotation
    first_rays = rays_to(lift(first.rays[in_first]) @ turn.T)
    motion = first_motion(first_rays, second.rays[in_second], local_map.focal_px, margin_deg, seed, settings)
    if motion is None:
        return False
    moved = [*earlier[earlier > partner].tolist(), keyframe_id]
    for count, number in enumerate(moved, start=1):  # An even spread, as the bundle adjustment's start.
        change = pose @ motion.first_from_second.scaled(count / len(moved)) @ pose.inverse()
        local_map.set_pose(number, change @ local_map.keyframes.pose(number))
    local_map.keep_points(~np.isin(local_map.points.ids, second.ids[in_second][motion.is_moving]))
    local_map.set_state(keyframe_id, LocalMapState(has_depth=True))
    return True


def first_motion(
    first_rays: Floats,
    second_rays: Floats,
    focal_px: float,
    margin_deg: float,
    seed: int,
    settings: MappingSettings = DEFAULT_MAPPING,
) -> FirstMotion | None:
    """The camera's motion against the still world, or None if that is not certain.

    The parallax must exceed the settings' minimum by `margin_deg`, which may have another cause.
    """
    pair = _Pair(first_rays, second_rays, focal_px, settings.epipolar_threshold_px, seed)
    proposals, counted = _proposals_for_world(pair, settings)
    if not proposals or proposals[0].inliers[counted].mean() < settings.min_inlier_share:
        return None
    costs = {p: p.cost(counted, pair.threshold_px) for p in proposals}
    close = [p for p in proposals if costs[p] <= settings.ambiguous_cost_ratio * costs[proposals[0]]]
    best = close[0]
    if any(
        unit(p.second_from_first.translation) @ unit(best.second_from_first.translation) < _SAME_DIRECTION
        for p in close
    ):
        # Some planes stay ambiguous at any parallax. They are mostly filmed head-on, so less relief wins.
        best = min(close, key=lambda p: costs[p] ** 2 * (p.relief + _FLAT_RELIEF))
        if best.parallax_deg < settings.ample_parallax_deg:
            return None
    # A wrong rotation fakes parallax, so every motion that nearly fits must have enough.
    rivals = [p for p in proposals if costs[p] <= _RIVAL_COST_RATIO * costs[proposals[0]]]
    if min(p.parallax_deg for p in rivals) < settings.min_parallax_deg + margin_deg:
        return None
    motion = best.second_from_first
    scaled = Rigid(motion.rotation, motion.translation * np.median(best.inverse_depths))
    misfits = best.errors_px > settings.moving_px
    return FirstMotion(scaled.inverse(), misfits & (misfits.mean() >= settings.min_world_share))


def _proposals_for_world(pair: _Pair, settings: MappingSettings) -> tuple[list[_Proposal], Mask]:
    """The proposals for the most widely spread rigid body, best first, and the corners that judge them."""
    counted = np.ones(len(pair.first), bool)
    if not (proposals := pair.proposals(counted)):
        return [], counted
    largest = proposals[0]
    rest = largest.errors_px > settings.moving_px
    others = pair.proposals(rest) if rest.mean() >= settings.min_world_share else []
    if others and (others[0].inliers & rest).mean() >= settings.min_world_share:
        own = largest.inliers & ~others[0].inliers
        if _spread(pair.second[others[0].inliers & rest]) > _spread(pair.second[own]):
            return others, ~own
        counted = ~(others[0].inliers & rest)
    # Corners that no proposal explains move each in their own way, and would make all costs alike.
    explained = np.min([p.errors_px for p in proposals], axis=0) <= settings.moving_px
    return proposals, counted & explained if explained.mean() >= settings.min_inlier_share else counted


def _spread(rays: Floats) -> float:
    """The area of the rays' covariance ellipse, up to a factor."""
    return float(np.sqrt(abs(np.linalg.det(np.cov(rays.T))))) if len(rays) > 2 else 0.0


def _motions(first: Floats, second: Floats, focal_px: float, threshold_px: float, seed: int) -> list[Rigid]:
    """Candidates for `second_from_first` with unit translations, each refined on the epipolar error."""
    camera = {"model": "SIMPLE_PINHOLE", "width": 1, "height": 1, "params": [focal_px, 0, 0]}
    limits = {"max_epipolar_error": threshold_px, "max_reproj_error": 2 * threshold_px}
    options = {**limits, "min_iterations": 50, "max_iterations": 300, "seed": seed}
    pixels = first * focal_px, second * focal_px
    starts = [poselib.estimate_relative_pose(*pixels, camera, camera, options)[0]]
    homography = poselib.estimate_homography(*pixels, options)[0]
    if np.isfinite(homography).all() and abs(np.linalg.det(homography)) > 1e-12:
        _, rotations, shifts, normals = cv2.decomposeHomographyMat(
            homography, np.diag([focal_px, focal_px, 1])
        )
        for rotation, shift, normal in zip(rotations, shifts, normals, strict=True):
            if (lift(first) @ normal).mean() > 0:
                starts.append(poselib.CameraPose())
                starts[-1].R = rotation
                starts[-1].t = unit(shift.ravel())
    refinement = {"loss_scale": threshold_px / 2, "max_iterations": 25}
    refined = (
        poselib.refine_relative_pose(*pixels, start, camera, camera, refinement)[0] for start in starts
    )
    return [Rigid(motion.R, unit(motion.t)) for motion in refined if np.isfinite(motion.t).all()]


def _judge(
    motion: Rigid, first: Floats, second: Floats, focal_px: float, threshold_px: float
) -> _Proposal | None:
    """Triangulate under a motion, and measure each corner's error. None if no corner fits."""
    turned = lift(first) @ motion.rotation.T
    seen = unit(lift(second))
    across = np.cross(seen, turned)
    per_depth = np.cross(motion.translation, seen)
    inverse_depths = (across * per_depth).sum(axis=1) / ((per_depth**2).sum(axis=1) + 1e-12)
    parallax = np.linalg.norm(across, axis=1) / np.linalg.norm(turned, axis=1)
    # A point behind the cameras is at best infinitely far, and its parallax is then all error.
    errors_px = focal_px * np.where(inverse_depths > 0, epipolar_errors(motion, first, second), parallax)
    good = (errors_px < 1.5 * threshold_px) & (inverse_depths > 0)
    if not good.any():
        return None
    parallax_deg = float(np.degrees(np.median(parallax[good])))
    return _Proposal(motion, errors_px, good, parallax_deg, inverse_depths[good])
