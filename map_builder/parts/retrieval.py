"""Which views to try as the two ends of a loop, or of a join between parts."""

from __future__ import annotations

import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.matching.pairing import global_descriptors
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Ints, Mask

_RETRIEVED = 2
_NEXT_IN_TIME, _CLOSE_IN_TIME = 3, 9
_COVISIBLE = 5


class Retrieval:
    """Finds views by their global descriptors, over one kind of feature."""

    def __init__(self, model: Model, kind: Kind, seed: int) -> None:
        self._model = model
        self._descriptors = global_descriptors(
            [model.keypoints.image(view, kind) for view in range(len(model.parts))], seed
        )

    def most_similar(self, view: int, among: Mask, count: int = _RETRIEVED) -> Ints:
        candidates = np.flatnonzero(among)
        return np.asarray(
            candidates[np.argsort((self._descriptors @ -self._descriptors[view])[candidates])[:count]]
        )

    def within_parts(self) -> list[tuple[int, int]]:
        """Pairs of similar views of one part that share next to no points, and are not close in time."""
        model, pairs, shared = self._model, set(), self._model.covisibility()
        for view in model.placed[~model.fixed[model.placed]].tolist():
            apart, row = model.parts == model.parts[view], slice(*shared.indptr[view : view + 2])
            apart[shared.indices[row][shared.data[row] >= _COVISIBLE]] = False
            apart[max(view - _CLOSE_IN_TIME, 0) : view + _CLOSE_IN_TIME + 1] = False
            pairs |= {
                (min(view, other), max(view, other)) for other in self.most_similar(view, apart).tolist()
            }
        return sorted(pairs)

    def between_parts(self) -> list[tuple[int, int]]:
        """Pairs of similar views of two parts, and of views close in time. The lower part's is first."""
        parts, placed, pairs = self._model.parts, self._model.placed.tolist(), set()
        for row, view in enumerate(placed):
            if not self._model.fixed[view]:
                elsewhere = (parts != parts[view]) & (parts != UNPLACED)
                following = [other for other in placed[row + 1 : row + 1 + _NEXT_IN_TIME] if elsewhere[other]]
                for other in (*self.most_similar(view, elsewhere).tolist(), *following):
                    pairs.add((view, other) if parts[view] < parts[other] else (other, view))
        return sorted(pairs)
