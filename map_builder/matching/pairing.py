"""Choosing which views to match with which."""

from collections.abc import Sequence

import numpy as np

from map_builder.matching.retrieval import Retrieval
from map_builder.matching.settings import MatchingSettings
from map_builder.views.tracking import TrackedView

Pair = tuple[int, int]
Pairs = dict[Pair, int | None]
"""Pairs of views, each with how many features of a view to match. None is all."""


def retrieved_pairs(
    views: range, retrieval: Retrieval, settings: MatchingSettings, old_views: int = 0
) -> Pairs:
    """Pair each of `views` with its neighbours in order, and with similar ones among the rest.

    Each is also paired with similar ones of the first `old_views`, which are those of a map being extended.
    """
    few = settings.few_views_neighbours
    steps = settings.steps_views if len(views) > settings.few_views else range(1, few + 1)
    count = settings.retrieved_views if len(views) > settings.few_views else few
    pairs = {(view, view + step) for step in steps for view in views[:-step]}
    numbers = np.arange(len(retrieval.descriptors))
    is_own = np.isin(numbers, views)
    for view in views:
        others = retrieval.most_similar(view, is_own & (np.abs(numbers - view) > max(steps)), count)
        others += retrieval.most_similar(view, numbers < old_views, few)
        pairs |= {(min(view, other), max(view, other)) for other in others}
    return dict.fromkeys(sorted(pairs))


def sequential_pairs(views: range, tracked: Sequence[TrackedView], settings: MatchingSettings) -> Pairs:
    """Pair each of a video's views with the next three, or more cheaply where it is well tracked.

    Matches are needed even there. The tracker drops points that contradict its own pose, so its tracks
    would confirm that pose even if it is wrong.
    """
    pairs: Pairs = {}
    for view in views:
        ahead = [(view, other) for other in range(view + 1, view + 4) if other in views]
        shared = tracked[view].points.shared_with(tracked[min(view + 2, views[-1])].points)
        if len(shared) >= settings.well_tracked_points:
            pairs |= dict.fromkeys(ahead[:2], settings.well_tracked_features)
        else:
            pairs |= dict.fromkeys(ahead)
    return pairs
