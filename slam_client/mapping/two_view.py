"""The first motion of a new map, from two views of a planar or a general scene.

The essential matrix and the decompositions of a homography each propose a motion. A plane fits
two of them, so a proposal counts only once it clearly beats every different one.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import poselib

from slam_core.arrays import Floats, unit
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid

_THRESHOLD_PX = 1.0
_MIN_RAYS = 30
_MIN_INLIER_SHARE = 0.6
_MIN_PARALLAX_DEG = 0.7
_AMPLE_PARALLAX_DEG = 3.0
_SAME_DIRECTION = np.cos(np.radians(20))
_FLAT_RELIEF = 0.1
_CLEAR_LEAD, _RIVAL_COST = 1.4, 2.0


@dataclass(frozen=True, eq=False)
class _Proposal:
    second_from_first: Rigid
    cost: float
    inlier_share: float
    parallax_deg: float
    inverse_depths: Floats

    @property
    def relief(self) -> float:
        return float(np.std(self.inverse_depths) / np.mean(self.inverse_depths))


def first_motion(
    first_rays: Floats, second_rays: Floats, focal_px: float, margin_deg: float, seed: int
) -> Rigid | None:
    """`first_from_second`, in units that make the median depth 1. None until it is certain.

    `margin_deg` of the parallax may have another cause.
    """
    if len(first_rays) < _MIN_RAYS:
        return None
    motions = _motions(first_rays, second_rays, focal_px, seed)
    proposals = sorted((_judge(m, first_rays, second_rays, focal_px) for m in motions), key=lambda p: p.cost)
    if not proposals or proposals[0].inlier_share < _MIN_INLIER_SHARE:
        return None
    close = [proposal for proposal in proposals if proposal.cost <= _CLEAR_LEAD * proposals[0].cost]
    best = close[0]
    if any(
        unit(p.second_from_first.translation) @ unit(best.second_from_first.translation) < _SAME_DIRECTION
        for p in close
    ):
        # Two views never settle some planes. People film them from the front, so a far flatter scene wins.
        best = min(close, key=lambda p: p.cost**2 * (p.relief + _FLAT_RELIEF))
        if best.parallax_deg < _AMPLE_PARALLAX_DEG:
            return None
    # A wrong turn makes parallax of its own, so every motion that nearly fits must have enough.
    rivals = [p for p in proposals if p.cost <= _RIVAL_COST * proposals[0].cost]
    if min(p.parallax_deg for p in rivals) < _MIN_PARALLAX_DEG + margin_deg:
        return None
    motion = best.second_from_first
    return Rigid(motion.rotation, motion.translation * np.median(best.inverse_depths)).inverse()


def _motions(first: Floats, second: Floats, focal_px: float, seed: int) -> list[Rigid]:
    camera = {"model": "SIMPLE_PINHOLE", "width": 1, "height": 1, "params": [focal_px, 0, 0]}
    limits = {"max_epipolar_error": _THRESHOLD_PX, "max_reproj_error": 2 * _THRESHOLD_PX}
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
                starts[-1].R, starts[-1].t = rotation, unit(shift.ravel())
    refinement = {"loss_scale": _THRESHOLD_PX / 2, "max_iterations": 25}
    refined = (
        poselib.refine_relative_pose(*pixels, start, camera, camera, refinement)[0] for start in starts
    )
    return [Rigid(motion.R, unit(motion.t)) for motion in refined if np.isfinite(motion.t).all()]


def _judge(motion: Rigid, first: Floats, second: Floats, focal_px: float) -> _Proposal:
    turned, seen = lift(first) @ motion.rotation.T, unit(lift(second))
    across, per_depth = np.cross(seen, turned), np.cross(motion.translation, seen)
    inverse_depths = (across * per_depth).sum(axis=1) / ((per_depth**2).sum(axis=1) + 1e-12)
    parallax = np.linalg.norm(across, axis=1) / np.linalg.norm(turned, axis=1)
    # A point behind the cameras is at best infinitely far, and its parallax is then all error.
    errors_px = focal_px * np.where(inverse_depths > 0, epipolar_errors(motion, first, second), parallax)
    good = (errors_px < 1.5 * _THRESHOLD_PX) & (inverse_depths > 0)
    if not good.any():
        return _Proposal(motion, np.inf, 0.0, 0.0, np.ones(1))
    cost = float(np.mean(np.minimum(errors_px, _THRESHOLD_PX) ** 2)) + 0.05**2
    return _Proposal(
        motion, cost, float(good.mean()), float(np.degrees(np.median(parallax[good]))), inverse_depths[good]
    )
