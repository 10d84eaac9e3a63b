"""The final path of a session with no server: a visual-inertial bundle adjustment of what the filter saw.

The scale comes from accelerations alone. A start at a steady speed leaves it 10% open, and the filter cannot
revise the poses that it gave until the first turn told it better.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slam_client.engines.inertial.filter import DOWN, SPEED, Filter, Motion
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.window import Seen
from slam_client.spool import Spool
from slam_core.arrays import rank_in_group
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.reprojection import Tracks, Views, propose_points
from slam_core.estimation.terms import Residuals, Term, Unknowns
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity, rotation_exp, rotation_log, rotation_onto
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.inertial.preintegration import preintegrate
from slam_core.inertial.terms import inertial_terms

_ITERATIONS = 8
_SCALE_STEPS = 3
_MIN_KEYFRAMES = 5


@dataclass(frozen=True, eq=False)
class _Keyframe:
    seen: Seen
    motion: Motion
    speed_sigma: float
    is_still: bool


@dataclass(frozen=True, eq=False)
class _Frame:
    time_s: float
    reported: Rigid
    reckoned: Rigid
    """The filter's steps chained, without its corrections. This is smooth, and drifts."""
    samples: ImuSamples
    """Since the frame before."""
    keyframe: _Keyframe | None


class Hindsight:
    """Records each frame in a temporary file, and adjusts them all when the session ends."""

    def __init__(self, rig: ImuRig, settings: InertialSettings) -> None:
        self._rig = rig
        self._settings = settings
        self._frames = Spool[_Frame]()
        self._reckoned = Rigid()
        self._sampled_s = -np.inf
        self._keyframe_s = -np.inf

    def add(
        self, time_s: float, state: Filter, step: Rigid, seen: Seen, samples: ImuSamples, is_still: bool
    ) -> None:
        """Record a frame that has a pose. `step` is the camera's motion to it, as the IMU had it."""
        keyframe = None
        if time_s >= self._keyframe_s + self._settings.final_interval_s:
            speed_sigma = float(np.sqrt(np.trace(state.covariance[SPEED, SPEED])))
            keyframe = _Keyframe(seen, state.motion, speed_sigma, is_still)
            self._keyframe_s = time_s
        fresh = samples[(samples.times_s > self._sampled_s) & (samples.times_s <= state.motion.time_s)]
        self._sampled_s = fresh.times_s.max(initial=self._sampled_s)
        self._reckoned = self._reckoned @ step
        reported = state.shifted_for_output(state.local_from_camera)
        self._frames.append(_Frame(time_s, reported, self._reckoned, fresh, keyframe))

    def poses(self, delay_s: float) -> Iterator[tuple[float, Rigid]]:
        """Each frame's time and pose, given the camera's delay as it is now known."""
        final_from_reported = Rigid()
        for frames in self._stretches():
            poses = [final_from_reported @ pose for pose in self._adjusted(frames, delay_s)]
            yield from zip((frame.time_s for frame in frames), poses, strict=True)
            final_from_reported = _level_between(poses[-1], frames[-1].reported)

    def _stretches(self) -> Iterator[list[_Frame]]:
        """Runs of frames that begin with a keyframe, bounded in length and without a loss of tracking."""
        settings = self._settings
        frames: list[_Frame] = []
        for frame in self._frames:
            if frames and frame.keyframe:
                is_full = frame.time_s > frames[0].time_s + settings.max_final_stretch_s
                if is_full or frame.time_s > frames[-1].time_s + settings.max_final_gap_s:
                    yield frames
                    frames = []
            frames.append(frame)
        if frames:
            yield frames

    def _adjusted(self, frames: Sequence[_Frame], delay_s: float) -> list[Rigid]:
        """The frames' poses, which are the reported ones if the adjustment has too little or goes astray."""
        reported = [frame.reported for frame in frames]
        own = [frame for frame in frames if frame.keyframe]
        keyframes = [frame.keyframe for frame in frames if frame.keyframe]
        if len(keyframes) < _MIN_KEYFRAMES:
            return reported
        if (tracks := _tracks(keyframes, self._settings.final_track_views)) is None:
            return reported
        path = Trajectory.of((frame.time_s + delay_s, frame.reported) for frame in own)
        samples = ImuSamples.join([frame.samples for frame in frames])
        found = _adjust(path, keyframes, tracks, samples, self._rig)
        move = np.linalg.norm(np.std(found.positions - path.positions, axis=0))
        extent = np.linalg.norm(np.std(path.positions, axis=0))
        if not move < self._settings.max_final_move_share * extent:
            return reported
        return _between(frames, own, found)


def _between(frames: Sequence[_Frame], own: Sequence[_Frame], found: Trajectory) -> list[Rigid]:
    """Each frame's pose, reckoned from the keyframes before and after it. `found` has those of `own`."""
    found_from_reckoned = [found.pose(row) @ frame.reckoned.inverse() for row, frame in enumerate(own)]
    own_s = np.array([frame.time_s for frame in own])
    places = np.interp([frame.time_s for frame in frames], own_s, np.arange(len(own)))
    poses = []
    for frame, place in zip(frames, places, strict=True):
        before = found_from_reckoned[math.floor(place)] @ frame.reckoned
        after = found_from_reckoned[math.ceil(place)] @ frame.reckoned
        poses.append(before.towards(after, place % 1))
    return poses


def _adjust(
    path: Trajectory, keyframes: Sequence[_Keyframe], tracks: Tracks, samples: ImuSamples, rig: ImuRig
) -> Trajectory:
    """The keyframes' adjusted path, levelled about its first position. Its times are the IMU's."""
    views = Views.of(path.rotations, path.positions)
    last = keyframes[-1].motion
    states = [(*each.motion.velocity, *last.rate_bias, *last.force_bias) for each in keyframes]
    points = propose_points(views, tracks)
    x = Unknowns(views.rotations, views.centres, points, extras=np.append(states, DOWN))
    terms = inertial_terms(preintegrate(samples, path.times_s, last.rate_bias), rig)
    bundle = Bundle.of_poses(len(path), tracks, [*terms, _velocity_term(keyframes)], held=1)
    x = bundle.solve(x, _ITERATIONS)
    for _ in range(_SCALE_STEPS):
        x = bundle.step(x)
    level = rotation_onto(x.extras[-3:], DOWN)
    about_first = Similarity(1.0, level, x.centres[0] - level @ x.centres[0])
    return replace(path, rotations=x.rotations, positions=x.centres).moved(about_first)


def _tracks(keyframes: Sequence[_Keyframe], max_views: int) -> Tracks | None:
    """The corners' tracks in pieces of two to `max_views` keyframes, if there are any."""
    seen = Seen.join([each.seen for each in keyframes])
    views = np.repeat(np.arange(len(keyframes)), [len(each.seen) for each in keyframes])
    rows = np.argsort(seen.ids, kind="stable")
    pieces = np.cumsum(rank_in_group(seen.ids, views)[rows] % max_views == 0)
    kept = np.bincount(pieces)[pieces] >= 2
    rows = rows[kept]
    return Tracks.of(pieces[kept], views[rows], seen.rays[rows], seen.sigmas[rows]) if len(rows) else None


def _velocity_term(keyframes: Sequence[_Keyframe]) -> Term:
    """Holds the velocity to the filter's where tracks cannot: at the start, and while the camera stands."""
    rows = np.flatnonzero([row == 0 or each.is_still for row, each in enumerate(keyframes)])
    held = [keyframes[row] for row in rows.tolist()]
    velocities = np.array([each.motion.velocity for each in held])
    weights = 1 / np.array([[each.speed_sigma] for each in held])

    def term(x: Unknowns) -> Residuals:
        errors = x.extras[:-3].reshape(-1, 9)[rows, :3] - velocities
        return Residuals(weights * errors, [(6 * len(keyframes) + 9 * rows, weights[..., None] * np.eye(3))])

    return term


def _level_between(a_from_camera: Rigid, b_from_camera: Rigid) -> Rigid:
    """The turn about z and the shift that best make two poses the same camera."""
    turn = rotation_exp(rotation_log(a_from_camera.rotation @ b_from_camera.rotation.T) * (0, 0, 1))
    return Rigid(turn, a_from_camera.translation - turn @ b_from_camera.translation)
