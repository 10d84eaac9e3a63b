import numpy as np

from slam_core.maps.slices import in_slice, slice_facing


def test_slices_are_105_degrees_wide_and_wrap_round():
    assert in_slice(np.array([307.0, 308, 0, 52, 53]), 0).tolist() == [False, True, True, True, False]
    assert [slice_facing(heading) for heading in (22, 23, 340)] == [0, 1, 0]
