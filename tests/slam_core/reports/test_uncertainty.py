import numpy as np

from slam_core.reports.uncertainty import unsupported_stretches


def test_stretches_include_both_ends():
    supported = np.array([0, 0, 1, 0, 1, 1, 0], bool)
    assert unsupported_stretches(np.arange(7.0), supported) == [[0, 1], [3, 3], [6, 6]]
