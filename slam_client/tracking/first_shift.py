"""The camera's shift before the map has depth, from one keyframe's corners and the present frame.

A small shift can be taken for a turn, for its own mirror image, or on a plane for another shift. The
mapper waits until one motion is certain, as all later poses rest on it. A single frame need not wait:
it gets the mean of the motions that fit, each by how well. Rival motions cancel, so doubt gives no shift.
"""

import numpy as np

from slam_core.arrays import Floats
from slam_core.estimation.pose_solver import FROM_FAR, FROM_NEAR, Lines, Solution, solve_pose
from slam_core.geometry.transforms import Rigid, nearest_rotation, rotation_exp

_DIRECTIONS = np.vstack([np.eye(3), -np.eye(3)])
_START_GAIN = 4.0  # The shift to start from, over the parallax that a turn leaves.
_POSITION_SIGMA, _TYPICAL_STEP = 0.2, 0.03  # Of the scene's depth.
_INDEPENDENT_TRACKS = 12  # Blur and a rolling shutter err alike at all points.
_NOISE_PX = 0.15
_TURN_ADVANTAGE = 1.7  # Free depths fit away half of the noise, even if the camera only turned.
_SHUTTER_MARGIN_S = 0.005  # Of the image motion in this time, a rolling shutter makes false parallax.


def shifted_pose(
    lines: Lines,
    rays: Floats,
    sigmas: Floats,
    turned: Rigid,
    last_shift: Floats,
    focal_px: float,
    speed: float,
) -> Rigid:
    """The pose in units of the scene's depth. Of motions that fit alike, one near `last_shift` wins.

    `turned` is the best pose that has not moved, and `speed` how fast it turns, in radians a second.
    """
    still = solve_pose(lines, rays, sigmas, turned, FROM_NEAR, 1e-9)
    parallax = float(np.median(still.errors))
    if parallax * focal_px < _NOISE_PX:
        return turned
    starts = [last_shift @ turned.rotation, *(_START_GAIN * parallax * _DIRECTIONS)]
    moved = [_solve(lines, rays, sigmas, still.pose, start) for start in starts]
    shifts = np.array([solution.pose.translation * np.median(solution.inverse_depths) for solution in moved])
    steps = np.linalg.norm(np.vstack([np.zeros(3), shifts]) - last_shift, axis=1) / _TYPICAL_STEP
    errors = np.array([still.errors / _TURN_ADVANTAGE, *(solution.errors for solution in moved)])
    costs = np.log((errors * focal_px) ** 2 + _NOISE_PX**2).mean(axis=1)
    likelihoods = np.exp(_INDEPENDENT_TRACKS / 2 * (costs.min() - costs)) / (1 + steps**2) ** 3
    weights = likelihoods[1:] / likelihoods.sum() / (1 + (_SHUTTER_MARGIN_S * speed / parallax) ** 2)
    turns = np.array([solution.pose.rotation - turned.rotation for solution in moved])
    return Rigid(nearest_rotation(turned.rotation + np.tensordot(weights, turns, 1)), weights @ shifts)


def _solve(lines: Lines, rays: Floats, sigmas: Floats, turned: Rigid, shift: Floats) -> Solution:
    """Start from a shift in the camera's axes, with the turn that keeps the scene in its place."""
    pose = turned @ Rigid(rotation_exp(np.array([shift[1], -shift[0], 0.0])), shift)
    for schedule in (FROM_FAR, FROM_NEAR):
        solution = solve_pose(lines, rays, sigmas, pose, schedule, _POSITION_SIGMA)
        pose = solution.pose
    return solution
