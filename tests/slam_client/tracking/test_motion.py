import numpy as np
import pytest

from slam_client.tracking.motion import FrameClock, Motion
from slam_core.geometry.transforms import Rigid, Similarity


def test_jitter_leaves_the_clock_while_dropped_frames_and_odd_gaps_stay():
    cadence, intervals_ms = FrameClock(), [33, 33, 33, 28, 39, 33, 69, 33, 50]
    times_s = [cadence.steady(100 + stamp_ms / 1000) for stamp_ms in np.cumsum([0, *intervals_ms])]
    assert 1000 * np.diff(times_s) == pytest.approx([33, 33, 33, 33, 33, 33, 66, 33, 50])


def test_a_prediction_keeps_the_velocity_for_at_most_four_steps():
    motion = Motion(0.0).to(0.1, Rigid(translation=np.array([0.02, 0, 0])))
    assert motion.predict(0.3).translation == pytest.approx([0.06, 0, 0])
    assert motion.predict(60.0).translation == pytest.approx([0.1, 0, 0])
    assert motion.moved(Similarity(2.0)).predict(0.3).translation == pytest.approx([0.12, 0, 0])
