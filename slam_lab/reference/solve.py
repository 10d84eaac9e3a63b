"""The best pose of every frame: one joint optimization of the keyframes, and then all frames."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from slam_core.arrays import Floats, Ints, Mask, find_sorted
from slam_core.errors import InputError
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.reprojection import Tracks, Views
from slam_core.estimation.terms import Term, Unknowns, fixed_point_term
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity, rotation_onto, stack
from slam_core.inertial.alignment import fit_inertial
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.inertial.preintegration import preintegrate
from slam_core.inertial.terms import inertial_terms
from slam_core.reports.uncertainty import SUPPORT_S
from slam_lab.reference.evidence import Evidence, MapMatch, sift_tracks
from slam_lab.reference.placing import trusted_matches, world_from_locals

Imu = tuple[ImuSamples, ImuRig]

_MATCH_SIGMA_GAIN = 0.7  # Times the sigmas of matches to the map. Smaller trusts the map over the tracks.
_OVERCOUNT = 3.0  # Errors of one point, and of the map, are shared, so formal sigmas are too small.
_MIN_POINTS = 15  # A frame that sees fewer of the solved points is not fitted to them.


@dataclass(frozen=True, eq=False)
class Reference:
    trajectory: Trajectory
    sigmas: Floats
    """Of each frame's position, and of its orientation in degrees."""
    supported: Mask
    """Whether a trusted fix lies within a second."""
    fixes: int
    false_fixes: int


def solve(evidence: Evidence, imu: Imu | None) -> Reference:
    """With no fix at all, the result is the longest local map in a frame of its own."""
    matches = trusted_matches(evidence)
    placed = world_from_locals(evidence, matches) or _own_frame(evidence, imu)
    keyframes = _Keyframes(evidence, placed, matches, imu)
    trajectory, sigmas = _all_frames(keyframes, evidence, imu)
    fix_times_s = np.array([np.inf, *(evidence.keyframe_times_s[number] for number in matches)])
    supported = np.abs(trajectory.times_s[:, None] - fix_times_s).min(axis=1) <= SUPPORT_S
    return Reference(trajectory, sigmas, supported, len(matches), len(evidence.matches) - len(matches))


def _own_frame(evidence: Evidence, imu: Imu | None) -> dict[int, Similarity]:
    keyframes = evidence.slam.keyframes
    if len(keyframes) < 2:
        raise InputError("the recording could not be tracked: `anchorslam track` says why")
    longest = Counter(keyframes.local_maps.tolist()).most_common(1)[0][0]
    ids = keyframes.ids[keyframes.local_maps == longest].tolist()
    frame = Similarity()
    if imu:
        fit = fit_inertial(
            Trajectory.of((evidence.keyframe_times_s[k], keyframes.pose(k)) for k in ids), *imu
        )
        frame = Similarity(abs(fit.scale), rotation_onto(fit.gravity, [0, 0, -1]))
    return dict.fromkeys(ids, frame)


class _Keyframes:
    """Map matches, patch tracks, SIFT tracks and the IMU in one problem, solved on construction."""

    def __init__(
        self, evidence: Evidence, placed: dict[int, Similarity], matches: dict[int, MapMatch], imu: Imu | None
    ) -> None:
        slam = evidence.slam
        self.ids = np.array(sorted(placed))
        self.placed = placed
        self.times_s = np.array([evidence.keyframe_times_s[k] for k in self.ids.tolist()])
        poses = [placed[k].move(slam.keyframes.pose(k)) for k in self.ids.tolist()]
        points = slam.points[np.isin(slam.points.hosts, self.ids) & slam.points.mapped]
        self.point_ids = points.ids
        positions = slam.keyframes.positions(points)
        for host in self.ids.tolist():
            positions[points.hosts == host] = placed[host].apply(positions[points.hosts == host])
        tracks, numbers, sift_positions = self._tracks(evidence, poses)
        positions = np.vstack([positions, sift_positions])
        views = Views.of(*stack(poses))
        start = Unknowns(views.rotations, views.centres, views.hosted(tracks.hosts, positions[numbers]))
        terms = [self._match_term(evidence, number, match) for number, match in matches.items()]
        start, terms = _with_imu(start, terms, self.times_s, imu)
        held = 0 if matches else 1  # With no match to the map, only the first pose fixes the frame.
        bundle = Bundle.of_poses(len(poses), tracks, terms, held)
        self.solution = solved = bundle.solve(start, iterations=12)
        positions[numbers] = Views.of(solved.rotations, solved.centres).positions(tracks.hosts, solved.points)
        self.positions = positions
        self.variances = _summed(np.pad(bundle.pose_variances(solved), ((held, 0), (0, 0))))

    def _tracks(self, evidence: Evidence, poses: list[Rigid]) -> tuple[Tracks, Ints, Floats]:
        """The tracker's tracks and SIFT tracks, the number of each one's point, and the SIFT points.

        The SIFT points are numbered after the tracker's.
        """
        slam = evidence.slam
        seen = slam.seen_by(self.ids)
        rows, found = find_sorted(self.point_ids, seen.ids)
        seen = seen[found]
        sift = sift_tracks(evidence, self.ids.tolist(), poses)
        sift_rays = np.empty((len(sift.observations), 2))
        for view, number in enumerate(self.ids.tolist()):
            own = sift.observations.views == view
            sift_rays[own] = slam.global_shutter_rays(number, sift.observations.pixels[own].astype(float))
        owners = np.append(rows[found], len(self.point_ids) + sift.observations.points)
        views = np.append(np.searchsorted(self.ids, seen.keyframes), sift.observations.views)
        rays = np.vstack([seen.rays, sift_rays])
        sigmas = np.append(seen.sigmas, np.full(len(sift_rays), 1 / slam.focal_px))
        order = np.argsort(owners, kind="stable")
        tracks = Tracks.of(owners[order], views[order], rays[order], sigmas[order])
        return tracks, np.unique(owners), sift.points

    def _match_term(self, evidence: Evidence, number: int, match: MapMatch) -> Term:
        inliers = match.inliers
        rays = evidence.slam.global_shutter_rays(number, evidence.camera.pixels(inliers.rays))
        sigmas = _MATCH_SIGMA_GAIN * inliers.sigmas
        return fixed_point_term(
            np.full(len(rays), np.searchsorted(self.ids, number)), rays, sigmas, inliers.points
        )


def _with_imu(
    start: Unknowns, terms: list[Term], times_s: Floats, imu: Imu | None
) -> tuple[Unknowns, list[Term]]:
    if imu is None:
        return start, terms
    samples, rig = imu
    rows = np.arange(0, len(times_s), len(times_s) // 150 + 1)
    fit = fit_inertial(Trajectory(times_s, start.rotations, start.centres)[rows], samples, rig)
    velocities = np.gradient(start.centres, times_s, axis=0)
    biases = np.tile([*fit.rate_bias, 0, 0, 0], (len(times_s), 1))
    extras = np.append(np.column_stack([velocities, biases]), fit.gravity)
    deltas = preintegrate(samples, times_s + rig.camera_delay_s, fit.rate_bias)
    return replace(start, extras=extras), terms + inertial_terms(deltas, rig.in_motion())


def _all_frames(keyframes: _Keyframes, evidence: Evidence, imu: Imu | None) -> tuple[Trajectory, Floats]:
    """Every frame's pose and sigmas, against the now fixed points. The IMU bridges lost frames."""
    slam = evidence.slam
    solved = Trajectory(keyframes.times_s, keyframes.solution.rotations, keyframes.solution.centres)
    timed = list[tuple[float, Rigid]]()
    nearest = []
    terms = list[tuple[Ints, Floats, Floats, Floats]]()
    for time_s in evidence.times_s:
        row = int(np.abs(keyframes.times_s - time_s).argmin())
        number = int(keyframes.ids[row])
        tracked = evidence.poses.get(time_s)
        if tracked and tracked.local_map == slam.keyframes.local_map(number):
            frame = Similarity.between(
                solved.pose(row), slam.keyframes.pose(number), keyframes.placed[number].scale
            )
            pose = frame.move(tracked.local_from_camera)
            seen = evidence.seen[time_s]
            rows, found = find_sorted(keyframes.point_ids, seen.ids)
            if found.sum() >= _MIN_POINTS:
                rays = slam.optics.camera.rays(seen.pixels[found])
                sigmas = seen.sigmas_px[found] / slam.focal_px
                terms.append((np.full(len(rays), len(timed)), rays, sigmas, keyframes.positions[rows[found]]))
        elif imu and keyframes.times_s[0] < time_s < keyframes.times_s[-1]:
            pose = solved.pose(row)
        else:
            continue
        timed.append((time_s, pose))
        nearest.append(row)
    path = Trajectory.of(timed)
    if not terms:
        return path, _sigmas(keyframes.variances[nearest])
    views, rays, sigmas, points = map(np.concatenate, zip(*terms, strict=True))
    start = Unknowns(path.rotations, path.positions)
    start, all_terms = _with_imu(start, [fixed_point_term(views, rays, sigmas, points)], path.times_s, imu)
    bundle = Bundle.of_poses(len(path), None, all_terms)
    solution = bundle.solve(start, iterations=8)
    variances = keyframes.variances[nearest] + _own_variances(bundle.information(solution), len(path))
    return Trajectory(path.times_s, solution.rotations, solution.centres), _sigmas(variances)


def _own_variances(information: sparse.csc_array, count: int) -> Floats:
    """The variances of each pose's position and orientation, given the poses of its neighbours."""
    index = 6 * np.arange(count)[:, None] + np.arange(6)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    blocks = information.tocsr()[rows.ravel(), columns.ravel()].reshape(count, 6, 6)
    return _summed(np.abs(np.linalg.inv(blocks + np.eye(6)).diagonal(axis1=1, axis2=2)))


def _summed(variances: Floats) -> Floats:
    """From the variances (n, 6) of shifts and turns about each axis to those (n, 2) over all three axes."""
    return np.asarray(variances.reshape(-1, 2, 3).sum(axis=2))


def _sigmas(variances: Floats) -> Floats:
    return np.asarray(_OVERCOUNT * np.sqrt(variances) * (1, np.degrees(1)))
