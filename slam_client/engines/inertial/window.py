"""The sliding window: which clones the filter keeps, and when each track is used in an update."""

from dataclasses import dataclass

import numpy as np

from slam_client.engines.inertial.filter import Filter
from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.updates import TrackTable, update_with_tracks
from slam_core.arrays import Floats, Ints, Table, find_sorted


@dataclass(frozen=True, eq=False)
class Seen(Table):
    """One frame's tracks, by ascending id."""

    ids: Ints
    rays: Floats
    sigmas: Floats


class Window:
    def __init__(self, state: Filter, settings: InertialSettings) -> None:
        self._settings = settings
        self._state = state
        self._unused: dict[int, Seen] = {}
        """By clone, the observations that no update has used yet."""
        self._added = 0
        self.held: set[int] = set()
        """Clones that outlive the window, because the server has yet to answer for them."""

    def add(self, number: int, seen: Seen) -> int:
        """Clone the present pose, and update with the tracks that have ended or now span the window.

        Observations are deleted as they are used, so none counts twice. Returns how many tracks passed.
        """
        settings = self._settings
        self._state.clone(number)
        self._unused[number] = seen
        ids, counts = np.unique(
            np.concatenate([frame.ids for frame in self._unused.values()]), return_counts=True
        )
        self._added += 1
        full = len(self._unused) >= min(
            settings.window_clones, settings.first_window_clones + self._added // 2
        )
        oldest = next(iter(self._unused))
        due = ~np.isin(ids, seen.ids) | (np.isin(ids, self._unused[oldest].ids) & full)
        ready = np.flatnonzero(due & (counts >= settings.min_track_views))
        chosen = ids[ready[np.argsort(-counts[ready], kind="stable")[: settings.max_tracks_per_update]]]
        passed = update_with_tracks(self._state, self._table(chosen)) if len(chosen) else 0
        self._unused = {clone: frame[~np.isin(frame.ids, chosen)] for clone, frame in self._unused.items()}
        if full:
            del self._unused[oldest]
        for clone in sorted(self._state.clones.keys() - self._unused.keys() - self.held):
            self._state.marginalize(clone)
        return passed

    def _table(self, ids: Ints) -> TrackTable:
        rays = np.zeros((len(ids), len(self._unused), 2))
        weights = np.zeros((len(ids), len(self._unused)))
        for column, frame in enumerate(self._unused.values()):
            rows, found = find_sorted(frame.ids, ids)
            rays[found, column] = frame.rays[rows[found]]
            weights[found, column] = 1 / frame.sigmas[rows[found]]
        return TrackTable(list(self._unused), rays, weights)
