"""A provisional position for the frames before the map has depth.

From two close views, a small translation can be mistaken for a rotation, for its own mirror image, or on
a plane for another translation. The mapper waits until one motion is certain, since all later poses build
on it. A single frame need not wait: it gets the mean of the motions that fit, weighted by their
likelihoods. Opposite motions cancel in that mean, so an ambiguous frame stays where it was.
How far the motions that nearly fit disagree, as they do where things move, is the pose's uncertainty.
"""

import math

import numpy as np

from slam_client.tracking.frame_tracker import MIN_TRACKS
from slam_client.tracking.tracked_map import TrackedMap
from slam_core.arrays import Floats
from slam_core.estimation.pose_solver import FROM_FAR, FROM_NEAR, Lines, Solution, solve_pose
from slam_core.geometry.transforms import Rigid, nearest_rotation, rotation_exp

_HOST_TRACKS = 40  # A keyframe serves as the reference while this many of its corners are tracked.
_MAX_TRACKS = 200  # Bounds the cost of eight pose refinements a frame.
_DIRECTIONS = np.vstack([np.eye(3), -np.eye(3)])  # In which the trial translations start.
_START_GAIN = 4.0  # A trial translation's length, over the parallax that the best pure rotation leaves.
_POSITION_SIGMA_DEPTHS = 0.2  # A weak prior that keeps each trial near its start.
_TYPICAL_STEP_DEPTHS = 0.03  # The scale of the prior on the step from the previous frame.
_INDEPENDENT_TRACKS = 12  # Blur and rolling shutter errors are shared, so all tracks count as only this many.
_NOISE_PX = 0.15  # Of a tracked corner in a sharp image.
_MOVING_PX = 1.0  # Larger errors count as this: such a corner is on something that moves, or has slipped.
_RIVAL_EXPONENT = 0.25  # Flattens the likelihoods for the uncertainty, as they assume that nothing moves.
_ROTATION_ADVANTAGE = 1.7  # Free depths shrink the residuals by this factor even if the camera only turned.
_SHUTTER_MARGIN_S = 0.005  # A rolling shutter fakes about as much parallax as the image moves in this time.


class ProvisionalPoses:
    """Chains provisional translations from keyframe to keyframe. They never enter the map."""

    def __init__(self) -> None:
        self._keyframe_centres: dict[int, Floats] = {}
        """The position that was reported for each keyframe."""
        self._last_centre = np.zeros(3)
        self.spread = 0.0
        """The RMS angle in radians between the last frame's pose and the motions that nearly fit it."""

    def report(self, tracked: TrackedMap, is_keyframe: bool) -> Rigid:
        """The pose to report for the last frame: the tracked one if the map has depth."""
        self.spread = 0.0
        pose = tracked.pose if tracked.state.has_depth else self._estimate(tracked)
        self._last_centre = pose.translation
        if is_keyframe:
            self._keyframe_centres = {k: c for k, c in self._keyframe_centres.items() if k in tracked.slots}
            self._keyframe_centres[tracked.newest] = pose.translation
        return pose

    def _estimate(self, tracked: TrackedMap) -> Rigid:
        """Solve against the oldest keyframe that is still well in view, as it has the most parallax."""
        hosts = tracked.landmarks.points.hosts[tracked.tracks.rows]
        numbers, counts = np.unique(hosts, return_counts=True)
        host = int(numbers[np.argmax(counts >= min(_HOST_TRACKS, counts.max()))])
        tracks = tracked.tracks[hosts == host]
        from_host = Rigid(translation=self._keyframe_centres.get(host, np.zeros(3)))
        if len(tracks) < 2 * MIN_TRACKS:
            return from_host @ tracked.pose
        tracks = tracks.thinned(_MAX_TRACKS)
        focal_px = tracked.optics.camera.focal_px
        shifted, self.spread = shifted_pose(
            tracked.landmarks.lines[tracks.rows],
            tracks.rays,
            tracks.sigmas_px / focal_px,
            tracked.pose,
            self._last_centre - from_host.translation,
            focal_px,
            math.radians(tracked.motion.step.angle_deg) / tracked.motion.step_s,
        )
        return from_host @ shifted


def shifted_pose(
    lines: Lines,
    rays: Floats,
    sigmas: Floats,
    turned: Rigid,
    last_shift: Floats,
    focal_px: float,
    speed: float,
) -> tuple[Rigid, float]:
    """The likelihood-weighted mean pose in units of the scene's depth, and the RMS angle of rivals from it.

    Poses near `last_shift` count more. `turned` is the best pure rotation, and `speed` the rate of turn in
    radians a second.
    """
    still = solve_pose(lines, rays, sigmas, turned, FROM_NEAR, 1e-9)
    parallax = float(np.median(still.errors))
    if parallax * focal_px < _NOISE_PX:
        return turned, 0.0
    starts = [last_shift @ turned.rotation, *(_START_GAIN * parallax * _DIRECTIONS)]
    moved = [_solve(lines, rays, sigmas, still.pose, start) for start in starts]
    shifts = np.array([solution.pose.translation * np.median(solution.inverse_depths) for solution in moved])
    steps = np.linalg.norm(np.vstack([np.zeros(3), shifts]) - last_shift, axis=1) / _TYPICAL_STEP_DEPTHS
    errors = np.array([still.errors / _ROTATION_ADVANTAGE, *(solution.errors for solution in moved)])
    costs = np.log(np.minimum(errors * focal_px, _MOVING_PX) ** 2 + _NOISE_PX**2).mean(axis=1)
    likelihoods = np.exp(_INDEPENDENT_TRACKS / 2 * (costs.min() - costs)) / (1 + steps**2) ** 3
    weights = likelihoods[1:] / likelihoods.sum() / (1 + (_SHUTTER_MARGIN_S * speed / parallax) ** 2)
    turns = np.array([solution.pose.rotation - turned.rotation for solution in moved])
    mean = Rigid(nearest_rotation(turned.rotation + np.tensordot(weights, turns, 1)), weights @ shifts)
    angles = np.radians([(mean.inverse() @ solution.pose).angle_deg for solution in (still, *moved)])
    return mean, math.sqrt(np.average(angles**2, weights=likelihoods**_RIVAL_EXPONENT))


def _solve(lines: Lines, rays: Floats, sigmas: Floats, turned: Rigid, shift: Floats) -> Solution:
    """Refine from a translation in the camera's axes, with the rotation that keeps the scene centred."""
    pose = turned @ Rigid(rotation_exp(np.array([shift[1], -shift[0], 0.0])), shift)
    for schedule in (FROM_FAR, FROM_NEAR):
        solution = solve_pose(lines, rays, sigmas, pose, schedule, _POSITION_SIGMA_DEPTHS)
        pose = solution.pose
    return solution
