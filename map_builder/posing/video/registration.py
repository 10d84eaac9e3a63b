"""Adding one view to a part: its pose from the part's points, checked against two-view geometry.

After a turn with little parallax, new points can have depths that are wrong and yet look known. A pose
solved on them locks the path into a mirrored scene. The essential matrix to the nearest view knows nothing
of those depths, so where the two disagree, both are adjusted and the better fit stays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import poselib

from map_builder.structure.model import INLIER_SIGMAS, Model
from slam_core.arrays import Floats, Ints, Mask, unit
from slam_core.estimation.absolute_pose import Correspondences, estimate_pose
from slam_core.estimation.pose_solver import FROM_FAR, Lines, solve_pose
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid

LOCAL_TRACKS = 150
"""Of each view, in an adjustment while the part is still growing."""

_MIN_INLIERS, _MIN_INLIER_SHARE = 15, 0.4
_AMPLE_KNOWN, _SURE_SHARE = 30, 0.9
_DEPTH_SIGMA_GAIN = 2.0  # A point's own sigma takes the poses that it was triangulated from as exact.
_WINDOW, _ITERATIONS, _CONTESTED_ITERATIONS = 6, 2, 5
_TWO_VIEW_TRACKS, _TWO_VIEW_LEAD, _SAME_TURN_DEG = 150, 1.15, 0.3


@dataclass(frozen=True, eq=False)
class _Correspondences:
    """A view's observations of a part's tracks. Those of unknown depth give only an epipolar constraint."""

    tracks: Ints
    lines: Lines
    known: Mask
    rays: Floats
    sigmas: Floats
    depth: float

    def refined(self, start: Rigid) -> tuple[float, Rigid, Mask]:
        """The cost, the pose and the inliers that a starting pose leads to."""
        found = solve_pose(self.lines, self.rays, self.sigmas, start, FROM_FAR, self.depth)
        squares = np.nan_to_num(found.squares, nan=np.inf)
        return float(np.minimum(squares, INLIER_SIGMAS**2).sum()), found.pose, squares < INLIER_SIGMAS**2


def register_view(model: Model, view: int, part: int, seed: int) -> bool:
    """Place the view, triangulate and adjust round it. False, with nothing changed, if few tracks agree."""
    if (matches := _correspondences(model, view, part)) is None:
        return False
    views = model.seen.views[model.rows_in(matches.tracks)]
    nearest = int(np.bincount(views[model.parts[views] == part]).argmax())
    pose = _absolute_pose(model, matches, model.pose(nearest) @ _tracked_motion(model, nearest, view), seed)
    rival = _two_view_pose(model, matches, nearest, pose, seed)
    before, judged = (
        model.state(),
        model.rows_in(np.unique(model.tracks[model.rows_of(np.array([view, nearest]))])),
    )
    judged = judged[(model.parts[model.seen.views[judged]] == part) | (model.seen.views[judged] == view)]
    outcomes = []
    for start in filter(None, (pose, rival)):
        model.restore(before)
        _add(
            model,
            view,
            part,
            start,
            afresh=start is rival,
            iterations=_CONTESTED_ITERATIONS if rival else _ITERATIONS,
        )
        cost = np.log1p(np.minimum(model.squares[judged], INLIER_SIGMAS**2) / 4).sum()
        outcomes.append((cost, model.state()))
    model.restore(min(outcomes, key=lambda outcome: outcome[0])[1])
    if model.inliers[model.rows_of(view)].sum() >= max(_MIN_INLIERS, _MIN_INLIER_SHARE * len(matches.tracks)):
        return True
    model.restore(before)
    return False


def _add(model: Model, view: int, part: int, pose: Rigid, afresh: bool, iterations: int) -> None:
    """With `afresh`, the depths that the view's points already have are not believed."""
    model.place(view, part, pose)
    tracks = np.unique(model.tracks[model.rows_of(view)])
    points = model.points[tracks]
    settled = points.has_depth & (model.parts[points.hosts] == part) & (not afresh)
    model.refine(tracks[settled])
    model.triangulate(tracks[~settled], part)
    rows = model.rows_in(tracks)
    shared = np.bincount(model.seen.views[rows[model.inliers[rows]]], minlength=len(model.parts)) * (
        model.parts == part
    )
    window = np.union1d(np.argsort(-shared, kind="stable")[: min(_WINDOW, np.count_nonzero(shared))], view)
    model.adjust(window, iterations, max_tracks=LOCAL_TRACKS, with_outliers=iterations > _ITERATIONS)


def _correspondences(model: Model, view: int, part: int) -> _Correspondences | None:
    rows = model.rows_of(view)
    hosts = model.points.hosts[model.tracks[rows]]
    rows = rows[(hosts >= 0) & (model.parts[hosts] == part)]
    if len(rows) < _MIN_INLIERS:
        return None
    tracks, seen = model.tracks[rows], model.seen[rows]
    points = model.points[tracks]
    nearby = model.points[model.tracks[model.rows_of(np.unique(points.hosts)[-3:])]]
    typical = next(
        (float(np.median(p.estimates[p.has_depth, 2])) for p in (points, nearby) if p.has_depth.any()), 1.0
    )
    vague = points.sigmas > typical
    inverse_depths = np.where(vague, typical, points.estimates[:, 2])
    sigmas = np.where(vague, 3 * typical, _DEPTH_SIGMA_GAIN * points.sigmas)
    lines = Lines(*model.lines(tracks), inverse_depths, sigmas)
    return _Correspondences(
        tracks, lines, points.has_depth, model.ideal_rays(seen), np.sqrt(2) * seen.sigmas, 1 / typical
    )


def _absolute_pose(model: Model, matches: _Correspondences, predicted: Rigid, seed: int) -> Rigid:
    """Refined from the predicted pose, or from P3P if the points of known depth do not bear that out."""
    cost, pose, inliers = matches.refined(predicted)
    known = matches.known
    if inliers[known].sum() >= max(_AMPLE_KNOWN, _SURE_SHARE * known.sum()):
        return pose
    located = Correspondences(
        matches.rays[known], matches.sigmas[known], model.positions(matches.tracks[known])
    )
    fit = estimate_pose(located, INLIER_SIGMAS * float(np.median(matches.sigmas)), seed)
    other_cost, other, _ = matches.refined(fit.pose) if fit else (np.inf, pose, None)
    return other if other_cost < cost else pose


def _tracked_motion(model: Model, start: int, end: int) -> Rigid:
    """The tracker's motion between two views, scaled as its step before was. No motion if it has none."""
    tracked = model.keypoints.tracked
    if (motion := tracked[start].motion_to(tracked[end])) is None:
        return Rigid()
    before, scale = int(np.clip(start + np.sign(start - end), 0, len(tracked) - 1)), 0.0
    if model.parts[before] == model.parts[start] and (step := tracked[before].motion_to(tracked[start])):
        scale = np.linalg.norm(model.centres[start] - model.centres[before]) / (
            np.linalg.norm(step.translation) + 1e-9
        )
    return Rigid(motion.rotation, scale * motion.translation)


def _two_view_pose(
    model: Model, matches: _Correspondences, nearest: int, pose: Rigid, seed: int
) -> Rigid | None:
    """The pose by the essential matrix to the nearest view, if that explains their tracks clearly better."""
    rows = model.rows_of(nearest)
    _, here, there = np.intersect1d(matches.tracks, model.tracks[rows], return_indices=True)
    if len(here) < _MIN_INLIERS:
        return None
    here, there = (index[:: len(index) // _TWO_VIEW_TRACKS + 1] for index in (here, there))
    first, second, sigmas = (
        model.ideal_rays(model.seen[rows[there]]),
        matches.rays[here],
        matches.sigmas[here],
    )
    motion, held = (
        _essential_motion(first, second, float(np.median(sigmas)), seed),
        pose.inverse() @ model.pose(nearest),
    )
    (cost, inverse_depths), (held_cost, _) = (_two_view_fit(m, first, second, sigmas) for m in (motion, held))
    if not (_TWO_VIEW_LEAD * cost < held_cost and (motion.inverse() @ held).angle_deg > _SAME_TURN_DEG):
        return None
    known = matches.known[here]
    depths = model.pose(nearest).inverse().apply(model.positions(matches.tracks[here[known]]))[:, 2]
    length = np.median(inverse_depths[known] * depths if known.sum() >= 5 else inverse_depths * matches.depth)
    return model.pose(nearest) @ Rigid(motion.rotation, abs(length) * motion.translation).inverse()


def _essential_motion(first_rays: Floats, second_rays: Floats, sigma: float, seed: int) -> Rigid:
    """`second_from_first` by the five-point solver, with a translation of length one."""
    camera = {"model": "SIMPLE_PINHOLE", "width": 1, "height": 1, "params": [1 / sigma, 0, 0]}
    options = {"max_epipolar_error": 1.5, "min_iterations": 20, "max_iterations": 200, "seed": seed}
    found = poselib.estimate_relative_pose(
        first_rays / sigma, second_rays / sigma, camera, camera, options, {"max_iterations": 10}
    )[0]
    return Rigid(found.R, unit(found.t))


def _two_view_fit(motion: Rigid, first: Floats, second: Floats, sigmas: Floats) -> tuple[float, Floats]:
    """A motion's robust cost and the inverse depths under it. A point behind the cameras is at infinity."""
    turned, seen = lift(first) @ motion.rotation.T, unit(lift(second))
    across, per_depth = np.cross(seen, turned), np.cross(motion.translation, seen)
    inverse_depths = (across * per_depth).sum(axis=1) / ((per_depth**2).sum(axis=1) + 1e-18)
    errors = np.where(
        inverse_depths > 0, epipolar_errors(motion, first, second), np.linalg.norm(across, axis=1) / 2
    )
    return float(np.log1p(np.minimum(errors / sigmas, INLIER_SIGMAS) ** 2).sum()), inverse_depths
