from dataclasses import replace

import numpy as np

from map_builder.matching.pairing import retrieved_pairs, sequential_pairs
from map_builder.matching.retrieval import Retrieval
from map_builder.matching.settings import MatchingSettings
from map_builder.views.tracking import TrackedPoints, TrackedView


def test_new_views_are_paired_with_neighbours_look_alikes_and_old_views_but_old_ones_are_not_paired():
    retrieval = Retrieval.__new__(Retrieval)
    retrieval.descriptors = np.eye(60)
    retrieval.descriptors[[3, 50]] = retrieval.descriptors[20]
    pairs = retrieved_pairs(range(10, 60), retrieval, MatchingSettings(), old_views=10)
    assert {(20, 21), (20, 22), (20, 24), (20, 29), (20, 50), (3, 20)} <= pairs.keys()
    assert (20, 23) not in pairs and all(second >= 10 for _, second in pairs)


def test_a_video_is_matched_harder_where_few_tracks_survive():
    def tracked(count):
        points = TrackedPoints(np.arange(count), np.zeros((count, 2)), np.ones(count))
        return replace(TrackedView.untracked(), points=points)

    pairs = sequential_pairs(range(5), [tracked(n) for n in (80, 79, 80, 80, 80)], MatchingSettings())
    assert {pair: most for pair, most in pairs.items() if pair[0] < 2} == {
        (0, 1): 800,
        (0, 2): 800,
        (1, 2): None,
        (1, 3): None,
        (1, 4): None,
    }
