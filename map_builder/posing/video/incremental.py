"""Incremental structure from motion: each part grows view by view from a well-conditioned pair.

Only the tracker's point tracks are used, not its poses, so its slips in fast turns do not reach the map.
"""

from collections.abc import Iterator

import numpy as np

from map_builder.posing.video.registration import register_view
from map_builder.posing.video.settings import IncrementalSettings
from map_builder.structure.model import MIN_PART_VIEWS, UNPLACED, Model
from slam_client.mapping.two_view import first_motion
from slam_core.arrays import Floats, Ints, unit
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, Similarity, nearest_rotation

_INITIAL_STEPS = (1, 2, 4, 8)  # How many views apart the first pair of a part may be.
_INITIAL_FOCAL_PX = 300.0  # Sets the two-view threshold: loose, as the lens and shutter are not yet known.


class IncrementalMapper:
    def __init__(self, model: Model, settings: IncrementalSettings, seed: int) -> None:
        self._model = model
        self._settings = settings
        self._seed = seed

    def reconstruct(self, views: Ints, preferred: Ints | None = None) -> Iterator[int]:
        """Make as many parts as these views need, and yield each view as it is placed.

        Parts start from the `preferred` views, as far as they can.
        """
        model = self._model
        pairs = self._initial_pairs(views)
        if preferred is not None:
            pairs.sort(key=lambda pair: not np.isin(range(pair[0], pair[1] + 1), preferred).all())
        for first, second in pairs:
            if (model.parts[[first, second]] == UNPLACED).all():
                part = model.parts.max() + 1
                if self._start(first, second, part):
                    yield from (first, second)
                    yield from self.grow(part)
                if len(members := model.views_in(part)) < MIN_PART_VIEWS:
                    model.parts[members] = UNPLACED

    def grow(self, part: int) -> Iterator[int]:
        """Add the unplaced view that sees most of the part, until none can be added."""
        model = self._model
        settings = self._settings
        size = len(model.views_in(part))
        reached = np.zeros(len(model.points), bool)
        visible = self._reach(model.views_in(part), reached)
        untried = model.parts == UNPLACED
        global_at = settings.global_growth * size + 1
        while visible[untried].max(initial=0) >= settings.min_inliers:
            view = int((visible * untried).argmax())
            untried[view] = False
            if register_view(model, view, part, settings, self._seed):
                visible += self._reach(view, reached)
                size += 1
                if global_at <= size <= settings.max_global_views:
                    free_lenses = size >= settings.min_calibration_views
                    model.adjust(model.views_in(part), 6, free_lenses, settings.tracks_per_view)
                    global_at = settings.global_growth * size
                yield view

    def _reach(self, views: Ints | int, reached: Ints) -> Ints:
        """Mark these views' tracks as reached, and count for every view how many it sees of the new ones."""
        model = self._model
        tracks = model.tracks_of(views)
        reached[fresh := tracks[~reached[tracks]]] = True
        return np.bincount(model.seen.views[model.rows_in(fresh)], minlength=len(model.parts))

    def _initial_pairs(self, views: Ints) -> list[tuple[int, int]]:
        """Pairs that are close in time, those with many tracks and ample parallax first."""
        scores = {}
        for step in _INITIAL_STEPS:
            for pair in zip(views[:-step].tolist(), views[step:].tolist(), strict=True):
                if len((rays := self._shared_rays(*pair))[0]) >= self._settings.min_initial_tracks:
                    parallax_deg = min(np.degrees(_parallax(*rays)), self._settings.ample_parallax_deg)
                    scores[pair] = np.sqrt(len(rays[0])) * parallax_deg
        return sorted(scores, key=lambda pair: -scores[pair])

    def _shared_rays(self, first: int, second: int) -> tuple[Floats, Floats]:
        model = self._model
        here, there = model.rows_of(first), model.rows_of(second)
        _, in_first, in_second = np.intersect1d(model.tracks[here], model.tracks[there], return_indices=True)
        return model.ideal_rays(model.seen[here[in_first]]), model.ideal_rays(model.seen[there[in_second]])

    def _start(self, first: int, second: int, part: int) -> bool:
        """Place a first pair, at a median depth of 1. False unless 30% of its tracks then have a depth."""
        model = self._model
        rays = self._shared_rays(first, second)
        if (found := first_motion(*rays, _INITIAL_FOCAL_PX, 0.0, self._seed)) is None:
            return False
        motion = found.first_from_second
        model.place(first, part, Rigid())
        model.place(second, part, Rigid(motion.rotation, unit(motion.translation)))
        pair = np.array([first, second])
        tracks = model.tracks_of(pair)
        for _ in range(2):
            model.triangulate(tracks, part)
            model.adjust(pair, 8)
        points = model.points[tracks]
        if points.has_depth.sum() < max(self._settings.min_initial_tracks / 2, 0.3 * len(rays[0])):
            return False
        model.move(pair, Similarity(float(np.median(points.estimates[points.has_depth, 2]))))
        return True


def _parallax(first_rays: Floats, second_rays: Floats) -> float:
    """The median angle between rays that is left after the best pure rotation."""
    first, second = unit(lift(first_rays)), unit(lift(second_rays))
    return float(np.median(np.linalg.norm(first @ nearest_rotation(second.T @ first).T - second, axis=1)))
