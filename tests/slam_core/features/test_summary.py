import numpy as np

from slam_core.features.summary import summarize


def test_a_landmark_with_two_looks_keeps_both():
    looks = np.array([0] * 4 + [1] * 8 + [0] * 3)
    assert (
        summarize(np.repeat([0, 1], [12, 3]), np.eye(2, dtype=np.float32)[looks]).tolist()
        == [0] * 4 + [1] * 8 + [2] * 3
    )
