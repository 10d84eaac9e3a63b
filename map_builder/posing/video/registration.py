"""Adding one view to a part: its pose from the part's points, checked against two-view geometry.

After a turn with little parallax, new points can have depths that are wrong and yet look known. A pose
solved on them locks the path into a mirrored scene. The essential matrix to the nearest view does not use
those depths, so where the two poses disagree, both are adjusted and the better fit stays. Without that check,
`tum-rpy` came out at 3.2 cm RMSE in place of 1.0, and one run of `oxford-turn` in three broke in scale.
"""

from dataclasses import dataclass

import numpy as np
import poselib
from scipy.optimize import minimize_scalar

from map_builder.posing.video.settings import IncrementalSettings
from map_builder.structure.model import INLIER_SIGMAS, UNPLACED, Model
from slam_core.arrays import Floats, Ints, Mask, unit
from slam_core.estimation.absolute_pose import Correspondences, estimate_pose
from slam_core.estimation.lenses import ZOOM
from slam_core.estimation.pose_solver import FROM_FAR, Lines, solve_pose
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid

_DEPTH_SIGMA_GAIN = 2.0  # A point's own sigma takes the poses that it was triangulated from as exact.
_ITERATIONS = 2  # Of the local adjustment after each view.
_CONTESTED_ITERATIONS = 5  # Of each of the two adjustments that are compared when the poses disagree.
_MAX_ZOOM = 0.8  # The log of the largest change of focal length from one view to the next.
_TWO_VIEW_TRACKS = 150  # The essential matrix is estimated from at most this many, for speed.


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
        """Refine a starting pose. Returns the truncated squared error, the pose and the inliers."""
        found = solve_pose(self.lines, self.rays, self.sigmas, start, FROM_FAR, self.depth)
        squares = np.nan_to_num(found.squares, nan=np.inf)
        return float(np.minimum(squares, INLIER_SIGMAS**2).sum()), found.pose, squares < INLIER_SIGMAS**2


def register_view(model: Model, view: int, part: int, settings: IncrementalSettings, seed: int) -> bool:
    """Place the view, triangulate and adjust round it. False, with nothing changed, if few tracks agree."""
    views = model.seen.views[model.rows_in(model.tracks_of(view))]
    nearest = int(np.bincount(views[model.parts[views] == part]).argmax())
    if settings.lens_per_view:
        _start_lens(model, view, nearest, part, settings)
    matches = _correspondences(model, view, part, settings)
    if matches is None:
        return False
    pose = _absolute_pose(model, matches, model.pose(nearest), settings, seed)
    before = model.state()
    if rival := _two_view_pose(model, matches, nearest, pose, settings, seed):
        outcomes = []
        for start in (pose, rival):
            model.restore(before)
            _add(model, view, part, start, settings, contested=True, new_depths=start is rival)
            outcomes.append((_cost(model, np.array([view, nearest]), part), model.state()))
        model.restore(min(outcomes, key=lambda outcome: outcome[0])[1])
    else:
        _add(model, view, part, pose, settings, contested=False, new_depths=False)
    inliers = model.inliers[model.rows_of(view)].sum()
    if inliers >= max(settings.min_inliers, settings.min_inlier_share * len(matches.tracks)):
        return True
    model.restore(before)
    return False


def register_again(model: Model, view: int, settings: IncrementalSettings, seed: int) -> None:
    """Place a view anew from the points of the others alone, and keep that if it fits clearly better.

    Down a street, a view fits every pair's epipolar geometry anywhere along the way. One that was put at the
    wrong distance then keeps points of its own, which confirm it.
    """
    part = int(model.parts[view])
    tracks = model.tracks_of(view)
    around = np.unique(model.seen.views[model.rows_in(tracks)])
    before = model.state()
    cost = model.cost(around)
    worth = settings.again_gain * model.cost(np.array([view]))
    model.parts[view] = UNPLACED
    model.triangulate(tracks, part)
    has_neighbours = (model.parts[around] == part).any()
    if not (
        has_neighbours
        and register_view(model, view, part, settings, seed)
        and model.cost(around) < cost - worth
    ):
        model.restore(before)


def _start_lens(model: Model, view: int, nearest: int, part: int, settings: IncrementalSettings) -> None:
    """Give a view the lens of the nearest one, at the zoom under which its points fit clearly best."""
    lenses = model.lenses
    own = model.lens_of[view]
    lenses.parameters[own] = lenses.parameters[model.lens_of[nearest]]
    if (matches := _correspondences(model, view, part, settings)) and matches.known.any():
        start = model.pose(nearest)

        def median_square(zoom: float) -> float:
            rays, sigmas = matches.rays / np.exp(zoom), matches.sigmas / np.exp(zoom)
            squares = solve_pose(matches.lines, rays, sigmas, start, FROM_FAR, matches.depth).squares
            return float(np.median(np.nan_to_num(squares[matches.known], nan=1e9)))

        best = minimize_scalar(median_square, bounds=(-_MAX_ZOOM, _MAX_ZOOM), options={"xatol": 3e-3})
        lenses.parameters[own, ZOOM] += best.x if 2 * best.fun < median_square(0.0) else 0.0
    lenses.priors[own] = lenses.parameters[own]


def _add(
    model: Model,
    view: int,
    part: int,
    pose: Rigid,
    settings: IncrementalSettings,
    contested: bool,
    new_depths: bool,
) -> None:
    """Place a view and adjust its window. With `new_depths`, all its points are triangulated again."""
    model.place(view, part, pose)
    tracks = model.tracks_of(view)
    points = model.points[tracks]
    settled = points.has_depth & (model.parts[points.hosts] == part) & (not new_depths)
    model.refine(tracks[settled])
    model.triangulate(tracks[~settled], part)
    rows = model.rows_in(tracks)
    shared = np.bincount(model.seen.views[rows[model.inliers[rows]]], minlength=len(model.parts))
    shared[model.parts != part] = 0
    covisible = np.argsort(-shared, kind="stable")[: min(settings.window_views, np.count_nonzero(shared))]
    own_lenses = settings.lens_per_view and len(covisible) >= settings.window_views
    thorough = contested or own_lenses
    iterations = _CONTESTED_ITERATIONS if thorough else _ITERATIONS
    model.adjust(np.union1d(covisible, view), iterations, own_lenses, settings.tracks_per_view, thorough)


def _cost(model: Model, views: Ints, part: int) -> float:
    """The truncated Cauchy cost of all the part's observations of these views' tracks."""
    rows = model.rows_in(model.tracks_of(views))
    rows = rows[model.parts[model.seen.views[rows]] == part]
    return float(np.log1p(np.minimum(model.squares[rows], INLIER_SIGMAS**2) / 4).sum())


def _correspondences(
    model: Model, view: int, part: int, settings: IncrementalSettings
) -> _Correspondences | None:
    """The view's observations in a part, or None if few. Unknown depths get the median and a wide sigma."""
    rows = model.rows_of(view)
    hosts = model.points.hosts[model.tracks[rows]]
    rows = rows[(hosts >= 0) & (model.parts[hosts] == part)]
    if len(rows) < settings.min_inliers:
        return None
    tracks = model.tracks[rows]
    seen = model.seen[rows]
    points = model.points[tracks]
    typical = float(np.median(points.estimates[points.has_depth, 2])) if points.has_depth.any() else 1.0
    vague = points.sigmas > typical
    inverse_depths = np.where(vague, typical, points.estimates[:, 2])
    sigmas = np.where(vague, 3 * typical, _DEPTH_SIGMA_GAIN * points.sigmas)
    lines = Lines(*model.lines(tracks), inverse_depths, sigmas)
    return _Correspondences(
        tracks, lines, points.has_depth, model.ideal_rays(seen), np.sqrt(2) * seen.sigmas, 1 / typical
    )


def _absolute_pose(
    model: Model, matches: _Correspondences, nearby: Rigid, settings: IncrementalSettings, seed: int
) -> Rigid:
    """Refine from a nearby view's pose, and from P3P too unless most points of known depth then fit."""
    cost, pose, inliers = matches.refined(nearby)
    known = matches.known
    if inliers[known].sum() >= max(settings.ample_inliers, settings.ample_inlier_share * known.sum()):
        return pose
    located = Correspondences(
        matches.rays[known], matches.sigmas[known], model.positions(matches.tracks[known])
    )
    fit = estimate_pose(located, INLIER_SIGMAS * float(np.median(matches.sigmas)), seed)
    other_cost, other, _ = matches.refined(fit.pose) if fit else (np.inf, pose, None)
    return other if other_cost < cost else pose


def _two_view_pose(
    model: Model,
    matches: _Correspondences,
    nearest: int,
    pose: Rigid,
    settings: IncrementalSettings,
    seed: int,
) -> Rigid | None:
    """The pose by the essential matrix to the nearest view, if that explains their tracks clearly better."""
    rows = model.rows_of(nearest)
    _, here, there = np.intersect1d(matches.tracks, model.tracks[rows], return_indices=True)
    if len(here) < settings.min_inliers:
        return None
    here, there = (index[:: len(index) // _TWO_VIEW_TRACKS + 1] for index in (here, there))
    first = model.ideal_rays(model.seen[rows[there]])
    second = matches.rays[here]
    sigmas = matches.sigmas[here]
    motion = _essential_motion(first, second, float(np.median(sigmas)), seed)
    absolute = pose.inverse() @ model.pose(nearest)
    cost, inverse_depths = _two_view_fit(motion, first, second, sigmas)
    fits_better = settings.two_view_lead * cost < _two_view_fit(absolute, first, second, sigmas)[0]
    if not (fits_better and (motion.inverse() @ absolute).angle_deg > settings.two_view_turn_deg):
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
    turned = lift(first) @ motion.rotation.T
    seen = unit(lift(second))
    across = np.cross(seen, turned)
    per_depth = np.cross(motion.translation, seen)
    inverse_depths = (across * per_depth).sum(axis=1) / ((per_depth**2).sum(axis=1) + 1e-18)
    errors = np.where(
        inverse_depths > 0, epipolar_errors(motion, first, second), np.linalg.norm(across, axis=1) / 2
    )
    return float(np.log1p(np.minimum(errors / sigmas, INLIER_SIGMAS) ** 2).sum()), inverse_depths
