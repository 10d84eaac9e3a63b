import numpy as np

from slam_core.estimation.resampling import resample


def test_each_particle_is_drawn_in_proportion_to_its_weight():
    drawn = resample(np.array([0.5, 0.0, 0.2, 0.3]), 10, np.random.default_rng(0))
    assert np.bincount(drawn).tolist() == [5, 0, 2, 3]
