import numpy as np
import pytest
from scipy.stats import chi2

from slam_lab.scenes.flight import simulate


def test_the_filter_is_consistent_over_20_seeds():
    low, high = chi2.ppf([0.005, 0.995], 9 * 20) / 20
    assert low < np.mean([simulate(seed, 4.0)[1] for seed in range(20)]) < high


def test_the_cameras_delay_is_estimated():
    assert simulate(0, delay_s=0.012)[0].delay_s == pytest.approx(0.012, abs=0.001)
