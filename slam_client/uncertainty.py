"""How far a pose can be trusted: the error of the fix that it rests on, and the drift since.

A sigma is the root of a covariance's trace, which is the RMS length of the error. At the distance d
from a fix with the errors p, a and s in position, orientation and scale, the position's variance is

    p^2 + d^2 (a^2 + s^2) + drift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.transforms import Rigid
from slam_core.wire.messages import Fix

# The error model's coefficients. benchmarks/uncertainty.py compares its sigmas with real errors.
_MAP_SIGMA = 0.002
"""The error of the map itself, in radians as seen from the camera: about a pixel. All fixes share it."""
_LINK_SIGMA, _LINK_SCALE_SIGMA = 0.007, 0.04
"""The error of one step between views, in radians and in relative scale, if they share a single point.

With n shared points it is smaller by the root of n.
"""
_TURN_SIGMA = 0.004
"""The orientation error as a share of the angle turned, which an ordinary calibration's error causes."""
_GUESSED_SCALE_SIGMA = 0.7
"""The relative sigma of the scale after it was lost."""


@dataclass(frozen=True)
class Uncertainty:
    """The sigmas of one pose. The position's is in the units of the pose's frame."""

    position_sigma: float
    orientation_sigma_deg: float
    anchored_at_s: float | None = None
    """The time of the latest frame that the map confirmed. None in a local frame."""
    scale_lost: bool = False
    """Whether the path here led through views with too few known points to carry the scale."""

    def plus(self, position_sigma: float, orientation_sigma_deg: float) -> Uncertainty:
        """This uncertainty with an independent error added in quadrature."""
        return replace(
            self,
            position_sigma=math.hypot(self.position_sigma, position_sigma),
            orientation_sigma_deg=math.hypot(self.orientation_sigma_deg, orientation_sigma_deg),
        )


@dataclass(frozen=True, eq=False)
class Drift:
    """A pose of known uncertainty, and the chain of views that leads from it to another.

    It starts at a fix, or in a local frame at the pose that defines that frame.
    """

    start: Rigid
    at_start: Uncertainty
    depth: float
    """The distance of the scene at the start."""
    scale_sigma: float = 0.0
    """The relative sigma of the scale at the start."""
    links: float = 0.0
    """The sum over the chain's steps of one over the points that the two views share."""
    depth_links: float = 0.0
    """The same with each step weighted by the square of its scene's depth."""
    reach: float = 0.0
    """The furthest that the chain has been from the start."""
    scale_lost_at: Rigid | None = None
    """The view at which the scale was lost, if it was."""

    @staticmethod
    def at_fix(fix: Fix, anchors: Correspondences, time_s: float) -> Drift:
        depth = float(np.median(anchors.depths(fix.world_from_camera))) if len(anchors) else 0.0
        own = Uncertainty(fix.position_sigma, fix.orientation_sigma_deg, time_s)
        return Drift(fix.world_from_camera, own.plus(_MAP_SIGMA * depth, math.degrees(_MAP_SIGMA)), depth)

    def extended(self, pose: Rigid, shared_points: int, depth: float) -> Drift:
        """The chain with one more step, to a view that shares these points at about this depth."""
        link = 1 / max(shared_points, 1)
        return replace(
            self,
            links=self.links + link,
            depth_links=self.depth_links + link * depth**2,
            reach=max(self.reach, self.distance(pose)),
        )

    def distance(self, pose: Rigid) -> float:
        return math.dist(pose.translation, self.start.translation)

    def uncertainty(self, pose: Rigid) -> Uncertainty:
        """The uncertainty of the pose at the chain's end.

        A random walk in angle or scale of variance v, over a distance d, moves the end by v d^2 / 3.
        """
        cosine = (float(np.vdot(pose.rotation, self.start.rotation)) - 1) / 2
        turn_sigma = _TURN_SIGMA * math.acos(min(max(cosine, -1.0), 1.0))
        lever = math.hypot(math.radians(self.at_start.orientation_sigma_deg), self.scale_sigma)
        position_variance = (
            (lever * self.distance(pose)) ** 2
            + _LINK_SIGMA**2 * self.depth_links
            + (_LINK_SIGMA**2 + _LINK_SCALE_SIGMA**2) * self.links * self.reach**2 / 3
            + (turn_sigma * self.depth) ** 2
        )
        angle_variance = _LINK_SIGMA**2 * self.links + turn_sigma**2
        if self.scale_lost_at:
            position_variance += (
                _GUESSED_SCALE_SIGMA * math.dist(pose.translation, self.scale_lost_at.translation)
            ) ** 2
        total = self.at_start.plus(math.sqrt(position_variance), math.degrees(math.sqrt(angle_variance)))
        return replace(total, scale_lost=self.scale_lost_at is not None)
