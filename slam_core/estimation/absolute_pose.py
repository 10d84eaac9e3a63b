"""A camera's pose from rays and the points that they see.

P3P in LO-RANSAC (PoseLib), or the two-point solver when the vertical is known, and then a refinement
of the reprojection error by `pose_solver`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import poselib

from slam_core.arrays import Floats, Mask, Table
from slam_core.estimation.pose_solver import Lines, Schedule, solve_pose
from slam_core.geometry.rays import lift, ray_errors, ray_jacobians
from slam_core.geometry.transforms import Rigid, rotation_exp, rotation_onto, skew

# PoseLib works in the pixels of a camera. This one makes them thousandths of a ray.
_FOCAL = 1000.0
_CAMERA = {"model": "SIMPLE_PINHOLE", "width": 1, "height": 1, "params": [_FOCAL, 0, 0]}
MIN_POINTS = 6  # Twice the minimal sample, so that a fit has been checked.
_UPRIGHT_SAMPLES = 200  # Finds an all-inlier pair 99 times in 100 at 15% inliers.
_UPRIGHT_SCORED = 200  # Matches that each two-point hypothesis is scored on.
_EXACT = 1e-9  # The relative sigma of a depth that is taken as known.


@dataclass(frozen=True, eq=False)
class Correspondences(Table):
    """Rays of one camera and the 3D points that they are thought to see."""

    rays: Floats
    sigmas: Floats
    points: Floats

    def errors(self, frame_from_camera: Rigid) -> Floats:
        return ray_errors(frame_from_camera.inverse().apply(self.points), self.rays)

    def depths(self, frame_from_camera: Rigid) -> Floats:
        return frame_from_camera.inverse().apply(self.points)[:, 2]

    def solver_inputs(self, frame_from_camera: Rigid) -> tuple[Lines, Floats, Floats]:
        """The points, rays and sigmas as `pose_solver` takes them, near this pose. These points are exact."""
        ones = np.ones(len(self))
        return Lines(self.points, np.zeros_like(self.points), ones, _EXACT * ones), self.rays, self.sigmas


@dataclass(frozen=True, eq=False)
class PoseFit:
    pose: Rigid
    """From the camera to the frame of the points."""
    inliers: Mask
    covariance: Floats
    """Of a shift and a turn of the camera in its own axes."""

    @property
    def inlier_count(self) -> int:
        return int(self.inliers.sum())

    @property
    def position_sigma(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    @property
    def orientation_sigma_deg(self) -> float:
        return float(np.degrees(np.sqrt(np.trace(self.covariance[3:6, 3:6]))))


@dataclass(frozen=True, eq=False)
class Vertical:
    """The direction up, as a unit vector in the camera and in the frame of the points."""

    in_camera: Floats
    in_frame: Floats


def estimate_pose(
    matches: Correspondences, threshold: float, seed: int, vertical: Vertical | None = None
) -> PoseFit | None:
    """The pose that most matches agree with, to a ray error of `threshold`."""
    if len(matches) < MIN_POINTS:
        return None
    if vertical is None:
        return refine_pose(matches, ransac_p3p(matches, threshold, seed), threshold)
    return refine_pose(matches, _ransac_upright(matches, threshold, seed, vertical), threshold)


def refine_pose(
    matches: Correspondences,
    pose: Rigid,
    threshold: float,
    gates: Sequence[float] = (3, 2, 1, 1, 1, 1),
) -> PoseFit | None:
    """Improve a pose.

    Each Gauss-Newton step uses the matches whose error is under its gate times `threshold`.
    Returns None if fewer than six pass a gate.
    """
    schedule = Schedule.gated(*(gate * threshold for gate in gates))
    found = solve_pose(*matches.solver_inputs(pose), pose, schedule)
    if found.fewest_points < MIN_POINTS or not np.isfinite(found.pose.matrix).all():
        return None
    return PoseFit(found.pose, matches.errors(found.pose) < threshold, found.covariance)


def pose_jacobians(points_in_camera: Floats) -> Floats:
    """The derivative (n, 2, 6) of each point's ray by the step that `stepped` takes."""
    by_point = ray_jacobians(points_in_camera)
    return np.concatenate([-by_point, by_point @ skew(points_in_camera)], axis=2)


def stepped(pose: Rigid, step: Floats) -> Rigid:
    """The pose after a shift `step[:3]` and a turn `step[3:6]`, both in the camera's axes."""
    return pose @ Rigid(rotation_exp(step[3:6]), step[:3])


def ransac_p3p(matches: Correspondences, threshold: float, seed: int, max_iterations: int = 2000) -> Rigid:
    """The pose that most matches agree with, not yet refined. Points are centred, as they may be in UTM."""
    options = {
        "max_reproj_error": threshold * _FOCAL,
        "min_iterations": 30,
        "max_iterations": max_iterations,
        "seed": seed,
    }
    origin = np.median(matches.points, axis=0)
    found, _ = poselib.estimate_absolute_pose(
        matches.rays * _FOCAL, matches.points - origin, _CAMERA, options, {"max_iterations": 0}
    )
    return Rigid(translation=origin) @ Rigid(found.R, found.t).inverse()


def _ransac_upright(matches: Correspondences, threshold: float, seed: int, vertical: Vertical) -> Rigid:
    """RANSAC with `up2p`. That solves for a turn about y, so both frames are first levelled."""
    level_from_camera, level_from_frame = (
        Rigid(rotation_onto(up, [0, 1, 0])) for up in (vertical.in_camera, vertical.in_frame)
    )
    ways = level_from_camera.apply(lift(matches.rays))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    level_from_frame @= Rigid(translation=-np.median(matches.points, axis=0))
    points = level_from_frame.apply(matches.points)
    samples = np.random.default_rng(seed).integers(len(matches), size=(_UPRIGHT_SAMPLES, 2))
    found = [pose.Rt for sample in samples for pose in poselib.up2p(ways[sample], points[sample])]
    if len(hypotheses := np.array([pose for pose in found if np.isfinite(pose).all()])) == 0:
        return Rigid()
    step, unlevel = len(matches) // _UPRIGHT_SCORED + 1, level_from_camera.rotation.T @ hypotheses
    in_cameras = points[::step] @ unlevel[:, :, :3].transpose(0, 2, 1) + unlevel[:, None, :, 3]
    # A phone's vertical is good to about a degree, hence the wider gate until refinement.
    best = unlevel[(ray_errors(in_cameras, matches.rays[::step]) < 3 * threshold).sum(axis=1).argmax()]
    return level_from_frame.inverse() @ Rigid(best[:, :3], best[:, 3]).inverse()
