import numpy as np
import pytest

from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.inertial.alignment import fit_inertial
from slam_lab.scenes.flight import RIG, Flight

BIASES = np.array([0.01, -0.02, 0.015, 0.03, -0.02, 0.04])


def test_alignment_finds_scale_gravity_and_rate_bias():
    flight, tilt = Flight(), rotation_exp(np.array([0.3, -0.5, 1.0]))
    path = flight.cameras(np.arange(0, 3, 0.2)).moved(Similarity(0.25, tilt))
    fit = fit_inertial(path, flight.log(3, np.random.default_rng(0), BIASES * (np.arange(6) < 3)), RIG)
    assert fit.scale == pytest.approx(4, rel=0.01)
    assert np.allclose(fit.gravity, tilt @ [0, 0, -9.81], atol=0.03) and np.allclose(
        fit.rate_bias, BIASES[:3], atol=1e-3
    )
