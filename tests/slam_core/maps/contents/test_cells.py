import numpy as np

from slam_core.maps.contents.cells import ViewLists, in_slice, slice_facing


def test_slices_are_105_degrees_wide_and_wrap_round():
    assert in_slice(np.array([307.0, 308, 0, 52, 53]), 0).tolist() == [False, True, True, True, False]
    assert [slice_facing(heading) for heading in (22, 23, 340)] == [0, 1, 0]


def test_view_lists_give_each_views_rows():
    lists = ViewLists.of(views=np.array([7, 2, 7, 2, 7]), rows=np.array([3, 1, 0, 0, 2]))
    assert [lists.seen_by(view).tolist() for view in (2, 7)] == [[0, 1], [0, 2, 3]]
    assert lists.counts(np.array([True, False, False, True])).tolist() == [1, 2]
