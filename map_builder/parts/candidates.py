"""Which pairs of views to try as the two ends of a loop, or of a merge between parts."""

from __future__ import annotations

from map_builder.matching.pairing import Pair
from map_builder.matching.retrieval import Retrieval
from map_builder.parts.settings import PartSettings
from map_builder.structure.model import UNPLACED, Model


def loop_candidates(model: Model, retrieval: Retrieval, settings: PartSettings) -> list[Pair]:
    """Pairs of similar views of one part that share next to no points, and are not close in time."""
    shared = model.covisibility()
    pairs = set()
    for view in model.placed[~model.fixed[model.placed]].tolist():
        apart = model.parts == model.parts[view]
        row = slice(*shared.indptr[view : view + 2])
        apart[shared.indices[row][shared.data[row] >= settings.covisible_points]] = False
        apart[max(view - settings.loop_gap_views, 0) : view + settings.loop_gap_views + 1] = False
        others = retrieval.most_similar(view, apart, settings.retrieved_views)
        pairs |= {(min(view, other), max(view, other)) for other in others}
    return sorted(pairs)


def merge_candidates(model: Model, retrieval: Retrieval, settings: PartSettings) -> list[Pair]:
    """Pairs of views of two parts that are similar or close in time. The lower-numbered part's is first."""
    parts = model.parts
    placed = model.placed.tolist()
    pairs = set()
    for row, view in enumerate(placed):
        if not model.fixed[view]:
            elsewhere = (parts != parts[view]) & (parts != UNPLACED)
            following = [other for other in placed[row + 1 :][: settings.following_views] if elsewhere[other]]
            for other in retrieval.most_similar(view, elsewhere, settings.retrieved_views) + following:
                pairs.add((view, other) if parts[view] < parts[other] else (other, view))
    return sorted(pairs)
