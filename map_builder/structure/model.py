"""A reconstruction in the making: views in parts, the tracks that link them, and those tracks' points."""

from __future__ import annotations

from copy import copy, deepcopy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from map_builder.matching.keypoints import Keypoints, Measurements
from map_builder.matching.tracks import join_tracks
from slam_core.arrays import Floats, Ints, Mask, Table, expand_ranges, median_per_group
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.lenses import Lenses, ideal_rays, under_changed_lenses
from slam_core.estimation.losses import cauchy_cost
from slam_core.estimation.reprojection import Tracks, Views, propose_points, refine_points
from slam_core.estimation.terms import Unknowns
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, Similarity, rotate

UNPLACED = -1
MIN_PART_VIEWS = 3  # Any two views fit some motion, so it takes a third to check it.
INLIER_SIGMAS = 5.0  # The largest reprojection error of an inlier. Keypoint errors have heavy tails.
_KNOWN_DEPTH = 0.15  # The relative sigma below which a point's depth counts as known.


@dataclass(frozen=True, eq=False)
class Points(Table):
    """One point per track, as a ray and an inverse depth in one of the views that see it."""

    hosts: Ints
    """That view, or -1 while no placed view sees it."""
    estimates: Floats
    """The undistorted ray (x, y) in the host, and the inverse depth."""
    sigmas: Floats
    """Of the inverse depth."""

    @staticmethod
    def unknown(count: int) -> Points:
        return Points(np.full(count, -1), np.zeros((count, 3)), np.full(count, np.inf))

    @property
    def has_depth(self) -> Mask:
        return np.asarray(self.sigmas < _KNOWN_DEPTH * self.estimates[:, 2])


State = dict[str, object]
_STATE = ("parts", "rotations", "centres", "lenses", "lens_of", "points", "inliers", "squares")


class Model:
    """Poses, lenses, tracks and points, as arrays that the stages of a build change in place.

    Each placed view is in a numbered part, which has a frame and a scale of its own. `fixed` views belong to
    an existing map and never move. `links` are all the matches so far, from which `link` makes the tracks.
    """

    points: Points
    inliers: Mask
    squares: Floats

    def __init__(self, keypoints: Keypoints, lenses: Lenses, lens_of: Ints) -> None:
        self.keypoints = keypoints
        self.lenses = lenses
        self.lens_of = lens_of
        self.parts = np.full(len(lens_of), UNPLACED)
        self.fixed = np.zeros(len(lens_of), bool)
        self.rotations = np.tile(np.eye(3), (len(lens_of), 1, 1))
        self.centres = np.zeros((len(lens_of), 3))
        self.links = np.empty((0, 2), np.int64)
        self._set_tracks(*self._joined(self.links))

    def state(self) -> State:
        """A copy of all that changes while the tracks stay the same."""
        return {name: deepcopy(getattr(self, name)) for name in _STATE}

    def restore(self, state: State) -> None:
        vars(self).update(deepcopy(state))

    def copy(self) -> Model:
        """A model to try something on. It shares what is never changed in place."""
        trial = copy(self)
        trial.restore(self.state())
        return trial

    def take(self, trial: Model) -> None:
        """Become one of this model's copies."""
        vars(self).update(vars(trial))

    def pose(self, view: int) -> Rigid:
        return Rigid(self.rotations[view].copy(), self.centres[view].copy())

    def place(self, view: int, part: int, pose: Rigid) -> None:
        self.parts[view] = part
        self.rotations[view], self.centres[view] = pose.rotation, pose.translation

    def views_in(self, part: int) -> Ints:
        return np.flatnonzero(self.parts == part)

    @property
    def placed(self) -> Ints:
        return np.flatnonzero(self.parts != UNPLACED)

    def move(self, views: Ints, change: Similarity) -> None:
        """Move views together with the points that they host."""
        self.rotations[views] = change.rotation @ self.rotations[views]
        self.centres[views] = change.apply(self.centres[views])
        hosted = np.isin(self.points.hosts, views)
        self.points.estimates[hosted, 2] /= change.scale
        self.points.sigmas[hosted] /= change.scale

    def rows_of(self, views: Ints | int) -> Ints:
        """The rows in `seen` of some views' observations."""
        views = np.atleast_1d(views)
        places = expand_ranges(self._view_starts[views], np.diff(self._view_starts)[views])
        return np.asarray(self._by_view[places])

    def tracks_of(self, views: Ints | int) -> Ints:
        """The tracks that some views observe, each once."""
        return np.unique(self.tracks[self.rows_of(views)])

    def rows_in(self, tracks: Ints) -> Ints:
        """The rows in `seen` of some tracks' observations."""
        return expand_ranges(self._starts[tracks], self._starts[tracks + 1] - self._starts[tracks])

    def ideal_rays(self, seen: Measurements) -> Floats:
        """Measured rays with the estimated lens and rolling shutter undone."""
        return ideal_rays(seen.rays, seen.flows, self.lenses.parameters[self.lens_of[seen.views]])

    def lines(self, tracks: Ints) -> tuple[Floats, Floats]:
        """Origins and directions, such that a point is `origin + direction / inverse_depth`."""
        hosts = self.points.hosts[tracks]
        return self.centres[hosts], rotate(self.rotations[hosts], lift(self.points.estimates[tracks, :2]))

    def positions(self, tracks: Ints) -> Floats:
        return self._views.positions(self.points.hosts[tracks], self.points.estimates[tracks])

    @property
    def with_depth(self) -> Mask:
        """Marks the observations that are inliers of a point of known depth."""
        return np.asarray(self.inliers & self.points.has_depth[self.tracks])

    def depths(self) -> Floats:
        """Each view's median distance to its points of known depth. NaN where it has none."""
        known = self.with_depth
        views = self.seen.views[known]
        tracks, owners = np.unique(self.tracks[known], return_inverse=True)
        distances = np.linalg.norm(self.positions(tracks)[owners] - self.centres[views], axis=1)
        return median_per_group(views, distances, len(self.parts))

    def covisible_pairs(self, observations: Mask | None = None) -> tuple[Ints, Ints, Floats]:
        """Both orders of each pair of views that share tracks, and how many. By default, inliers count."""
        used = self.inliers if observations is None else observations
        sees = sparse.csr_array(
            (np.ones(used.sum(), np.float32), (self.seen.views[used], self.tracks[used])),
            (len(self.parts), len(self.points)),
        )
        shared = (sees @ sees.T).tocoo()
        distinct = shared.row != shared.col
        return shared.row[distinct], shared.col[distinct], shared.data[distinct]

    def link(self, links: Ints | None = None) -> None:
        """Add any links, and make all tracks and points anew. No track joins two parts.

        A false link joins two points into one track. The outliers are therefore joined a second time.
        """
        self.links = self.links if links is None else np.vstack([self.links, links])
        parts = self.parts[self.keypoints.views_of(self.links)]
        links = self.links[(parts[:, 0] == parts[:, 1]) | (parts == UNPLACED).any(axis=1)]
        self._set_tracks(*self._joined(links))
        self.triangulate(np.arange(len(self.points)))
        is_outlier = np.zeros(self.keypoints.count, bool)
        is_outlier[self.seen.keypoints[~self.inliers & (self.parts[self.seen.views] != UNPLACED)]] = True
        tracks, seen = self._joined(links[is_outlier[links].all(axis=1)])
        if len(tracks):
            kept = ~np.isin(self.seen.keypoints, seen.keypoints)
            first = len(self.points)
            points = Points.join([self.points, Points.unknown(tracks[-1] + 1)])
            inliers = np.append(self.inliers[kept], np.zeros(len(seen), bool))
            squares = np.append(self.squares[kept], np.full(len(seen), np.inf))
            self._set_tracks(
                np.append(self.tracks[kept], first + tracks), Measurements.join([self.seen[kept], seen])
            )
            self.points = points
            self.inliers = inliers
            self.squares = squares
            self.triangulate(np.arange(first, len(points)))

    def triangulate(self, tracks: Ints, part: int | None = None) -> None:
        """Triangulate these tracks anew, from their placed views or from those in one part."""
        rows = self.rows_in(tracks)
        self.inliers[rows] = False
        self.points.hosts[tracks] = -1
        self.points.sigmas[tracks] = np.inf
        parts = self.parts[self.seen.views[rows]]
        rows = rows[parts != UNPLACED if part is None else parts == part]
        tracks, measured = self._measured(rows)
        self.points.estimates[tracks] = propose_points(self._views, measured)
        self.points.hosts[tracks] = measured.hosts
        self.refine(tracks)

    def refine(self, tracks: Ints) -> None:
        """Solve these tracks' points again from where they are, and sort inliers from outliers."""
        rows = self.rows_in(tracks := tracks[self.points.hosts[tracks] >= 0])
        self.inliers[rows] = False
        rows = rows[self.parts[self.seen.views[rows]] == self.parts[self.points.hosts[self.tracks[rows]]]]
        tracks, measured = self._measured(rows := rows[self.parts[self.seen.views[rows]] != UNPLACED])
        estimates = self.points.estimates[tracks]
        squares, _, sigmas = refine_points(self._views, measured, estimates, 3, False)
        owners = np.repeat(np.arange(len(tracks)), np.diff(measured.starts))
        fits = squares < INLIER_SIGMAS**2
        has_two_inliers = np.bincount(owners, fits, len(tracks)) >= 2
        self.points.estimates[tracks] = estimates
        self.points.sigmas[tracks] = np.where(has_two_inliers, sigmas, np.inf)
        self.inliers[rows] = fits & has_two_inliers[owners]
        self.squares[rows] = squares

    def adjust(
        self,
        views: Ints,
        iterations: int,
        free_lenses: bool = False,
        max_tracks: int | None = None,
        with_outliers: bool = False,
    ) -> None:
        """Bundle-adjust these views and their points. `max_tracks` limits each to its longest tracks."""
        tracks, bundle = self.bundle(views, free_lenses, max_tracks, with_outliers)
        if len(tracks) and len(bundle.free_views):
            self.adopt(tracks, bundle.solve(self.estimate(tracks), iterations), views)

    def adopt(self, tracks: Ints, x: Unknowns, views: Ints) -> None:
        """Take over the result of adjusting these tracks and views, and solve the views' other points."""
        others = np.setdiff1d(self.tracks_of(views), tracks, assume_unique=True)
        changes = (x.lenses - self.lenses.parameters)[self.lens_of[self.points.hosts[others]]]
        self.points.estimates[others] = under_changed_lenses(self.points.estimates[others], changes)
        self.points.estimates[tracks] = x.points
        self.rotations, self.centres = x.rotations, x.centres
        self.lenses = replace(self.lenses, parameters=x.lenses)
        self.refine(self.tracks_of(views))

    def cost(self, views: Ints) -> float:
        """The truncated Cauchy cost of these views' observations. One that is no inlier costs the most."""
        rows = self.rows_of(views)
        return cauchy_cost(np.where(self.inliers[rows], self.squares[rows], INLIER_SIGMAS**2))

    def bundle(
        self, views: Ints, free_lenses: bool, max_tracks: int | None = None, with_outliers: bool = False
    ) -> tuple[Ints, Bundle]:
        """The tracks that an adjustment of these views takes, and that adjustment, not yet solved."""
        chosen = [np.empty(0, int)]
        for view in views:
            tracks = self.tracks[(rows := self.rows_of(view))[self.inliers[rows]]]
            if max_tracks and len(tracks) > max_tracks:
                lengths = self._starts[tracks + 1] - self._starts[tracks]
                tracks = tracks[np.argpartition(-lengths, max_tracks)[:max_tracks]]
            chosen.append(tracks)
        rows = self.rows_in(np.unique(np.concatenate(chosen)))
        in_part = self.parts[self.seen.views[rows]] == self.parts[self.points.hosts[self.tracks[rows]]]
        tracks, measured = self._measured(rows[in_part if with_outliers else self.inliers[rows]])
        free = views[~self.fixed[views]]
        lenses = np.unique(self.lens_of[free]) if free_lenses else free[:0]
        return tracks, Bundle(self.lens_of, free, measured, lenses=self.lenses, free_lenses=lenses)

    def estimate(self, tracks: Ints) -> Unknowns:
        return Unknowns(self.rotations, self.centres, self.points.estimates[tracks], self.lenses.parameters)

    @property
    def _views(self) -> Views:
        return Views(self.rotations, self.centres, self.lenses.parameters, self.lens_of)

    def _measured(self, rows: Ints) -> tuple[Ints, Tracks]:
        """The tracks that ascending rows belong to, and the rows as the solvers take them."""
        seen = self.seen[rows]
        measured = Tracks.of(self.tracks[rows], seen.views, seen.rays, seen.sigmas, seen.flows)
        tracks = self.tracks[rows[measured.starts[:-1]]]
        return tracks, measured._replace(hosts=self.points.hosts[tracks])

    def _joined(self, links: Ints) -> tuple[Ints, Measurements]:
        tracks, keypoints = join_tracks(links, self.keypoints.views_of(np.arange(self.keypoints.count)))
        order = np.argsort(keypoints)
        return tracks, self.keypoints.measure(keypoints[order])[np.argsort(order)]

    def _set_tracks(self, tracks: Ints, seen: Measurements) -> None:
        count = int(tracks.max(initial=-1)) + 1
        self.seen = seen
        """The observations, sorted by track. `tracks`, `inliers` and `squares` have one row for each."""
        self.tracks = tracks
        self.points = Points.unknown(count)
        self.inliers = np.zeros(len(seen), bool)
        self.squares = np.full(len(seen), np.inf)
        """Each observation's squared error in sigmas, when its point was last solved for."""
        self._starts = np.searchsorted(tracks, np.arange(count + 1))
        self._by_view = np.argsort(seen.keypoints)
        self._view_starts = np.searchsorted(seen.views[self._by_view], np.arange(len(self.parts) + 1))
