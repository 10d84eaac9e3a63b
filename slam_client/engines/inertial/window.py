"""The sliding window: which clones the filter keeps, and when each track's observations are spent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slam_client.engines.inertial.filter import Filter
from slam_client.engines.inertial.updates import TrackTable, update_with_tracks
from slam_core.arrays import Floats, Ints, Table, find_sorted

LENGTH = 20  # Two seconds. A shorter window loses the scale at a steady speed, and a longer one drifts.
_FIRST_LENGTH = 5  # The window grows from this, so that the first state is corrected before it strays.
_MIN_VIEWS = 3
_MAX_TRACKS = 60


@dataclass(frozen=True, eq=False)
class Seen(Table):
    """One frame's tracks, by ascending id."""

    ids: Ints
    rays: Floats
    sigmas: Floats


class Window:
    def __init__(self, state: Filter) -> None:
        self._state = state
        self._unspent: dict[int, Seen] = {}
        self._added = 0
        self.held: set[int] = set()
        """Clones that outlive the window, because the server has yet to answer for them."""

    def add(self, number: int, seen: Seen) -> int:
        """Clone the present pose, and update with the tracks that have ended or now span the window.

        Observations are deleted as they are used, so none counts twice. Returns how many tracks passed.
        """
        self._state.clone(number)
        self._unspent[number] = seen
        ids, counts = np.unique(
            np.concatenate([frame.ids for frame in self._unspent.values()]), return_counts=True
        )
        self._added += 1
        full = len(self._unspent) >= min(LENGTH, _FIRST_LENGTH + self._added // 2)
        oldest = next(iter(self._unspent))
        due = ~np.isin(ids, seen.ids) | (np.isin(ids, self._unspent[oldest].ids) & full)
        ready = np.flatnonzero(due & (counts >= _MIN_VIEWS))
        chosen = ids[ready[np.argsort(-counts[ready], kind="stable")[:_MAX_TRACKS]]]
        passed = update_with_tracks(self._state, self._table(chosen)) if len(chosen) else 0
        self._unspent = {clone: frame[~np.isin(frame.ids, chosen)] for clone, frame in self._unspent.items()}
        if full:
            del self._unspent[oldest]
        for clone in sorted(self._state.clones.keys() - self._unspent.keys() - self.held):
            self._state.marginalize(clone)
        return passed

    def _table(self, ids: Ints) -> TrackTable:
        rays, weights = np.zeros((len(ids), len(self._unspent), 2)), np.zeros((len(ids), len(self._unspent)))
        for column, frame in enumerate(self._unspent.values()):
            rows, found = find_sorted(frame.ids, ids)
            rays[found, column], weights[found, column] = (
                frame.rays[rows[found]],
                1 / frame.sigmas[rows[found]],
            )
        return TrackTable(list(self._unspent), rays, weights)
