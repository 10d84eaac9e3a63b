import numpy as np

from slam_core.geometry.transforms import rotation_exp
from slam_core.inertial.model import ImuSamples
from slam_core.inertial.preintegration import preintegrate


def test_a_constant_turn_about_a_constant_force_and_its_bias_correction():
    samples = ImuSamples(np.arange(201) / 100, np.tile([0, 0, 0.5], (201, 1)), np.tile([0, 0, 3.0], (201, 1)))
    deltas = preintegrate(samples, np.array([0.0, 2.0]), np.array([0, 0, 0.1]))
    assert np.allclose(deltas.turns, rotation_exp(np.array([0, 0, 0.8])))
    assert np.allclose([deltas.speeds, deltas.shifts], [0, 0, 6])
    turns, speeds, shifts = deltas.corrected(np.array([[0, 0, 0.2, 0, 0, 1.0]]))
    assert np.allclose(turns, rotation_exp(np.array([0, 0, 0.6])))
    assert np.allclose([speeds, shifts], [0, 0, 4])
