"""2D-3D matches between an image's features and a map's points, with each point's uncertainty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from loc_server.search.retrieval.points import FIRST_LEARNED_ID, Points
from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.pose_solver import Lines
from slam_core.features.extractor import Features
from slam_core.geometry.rays import ray_errors, rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.uncertainty import PointUncertainty

FIRST_PATCH_ID = 1 << 61
"""Added to the rows of patches, so that their ids never equal those of the map's points."""
_DEPTH_ERROR_GAIN = 2.0  # A point's depth errs alike in every keyframe, so more of them do not average it.
_LINE_SIGMA = 1e-3  # Any small value: it makes a point's position linear in its inverse depth.


@dataclass(frozen=True, eq=False)
class Matches(Correspondences):
    ids: Ints
    """The id of each match's map point."""
    depth_errors: Floats
    """(n, 3): each point's standard deviation in depth, as a vector along the map's line of sight to it."""
    lateral_sigmas: Floats
    """Each point's standard deviation across that line."""
    weights: Floats
    """What each match counts for as evidence. A SIFT match that passed the ratio test counts 1."""

    @staticmethod
    def none() -> Matches:
        return Matches.exact(np.empty((0, 2)), np.empty(0), np.empty((0, 3)), np.empty(0, np.int64))

    @staticmethod
    def exact(rays: Floats, sigmas: Floats, points: Floats, ids: Ints) -> Matches:
        """Matches to points that have no error of their own."""
        return Matches(
            rays, sigmas, points, ids, np.zeros_like(points), np.zeros_like(sigmas), np.ones_like(sigmas)
        )

    @staticmethod
    def uncertain(
        rays: Floats, sigmas: Floats, points: Floats, ids: Ints, known: PointUncertainty, weight: float
    ) -> Matches:
        """Matches to points with the uncertainty that the map stores for them."""
        depth_errors = (known.directions * (known.along * known.distances)[:, None]).astype(float)
        lateral_sigmas = (known.across * known.distances).astype(float)
        return Matches(rays, sigmas, points, ids, depth_errors, lateral_sigmas, np.full(len(ids), weight))

    @staticmethod
    def between(features: Features, points: Points, chosen: Ints, rows: Ints, weight: float = 1.0) -> Matches:
        """The matches of the `chosen` features to the points of `rows`."""
        ids = points.ids[rows].astype(np.int64)
        known = points.uncertainty(rows)
        return Matches.uncertain(
            features.rays[chosen], features.sigmas[chosen], points.points(rows), ids, known, weight
        )

    def solver_inputs(self, frame_from_camera: Rigid) -> tuple[Lines, Floats, Floats]:
        """Each point as a line along the map's line of sight, and its lateral error added to the ray's.

        A far point from a short baseline then still fixes the direction across its epipolar line, and
        does not pull along it.
        """
        directions = self.depth_errors.astype(float) / _LINE_SIGMA
        ones = np.ones(len(self))
        lateral = self.lateral_sigmas / np.maximum(self.depths(frame_from_camera), 1e-9)
        lines = Lines(self.points - directions, directions, ones, _LINE_SIGMA * ones)
        return lines, self.rays, np.hypot(self.sigmas, lateral)

    def as_exact_points(self, frame_from_camera: Rigid) -> Matches:
        """The matches with each point's error moved into its ray's sigma, for solvers that fix points."""
        in_camera = frame_from_camera.inverse().apply(self.points)
        by_depth = ray_errors(in_camera + self.depth_errors @ frame_from_camera.rotation, rays_to(in_camera))
        sigmas = np.hypot(self.solver_inputs(frame_from_camera)[2], _DEPTH_ERROR_GAIN * by_depth)
        return replace(Matches.exact(self.rays, sigmas, self.points, self.ids), weights=self.weights)

    @property
    def evidence(self) -> float:
        """Their total weight, not counting a feature or a point twice."""
        return self.distinct * float(self.weights.mean()) if len(self) else 0.0

    @property
    def learned(self) -> Mask:
        """Which of them are matches of learned features."""
        return np.asarray(self.ids & FIRST_LEARNED_ID > 0)

    @property
    def patches(self) -> Mask:
        """Which of them are aligned patches."""
        return np.asarray(self.ids >= FIRST_PATCH_ID)

    @property
    def distinct(self) -> int:
        """How many there are, not counting a feature or a point twice."""
        return min(len(np.unique(self.ids)), len(np.unique(self.rays[:, 0])))
