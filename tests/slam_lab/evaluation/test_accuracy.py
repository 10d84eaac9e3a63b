from dataclasses import replace

import numpy as np
import pytest

from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_lab.evaluation import evaluate
from slam_lab.scenes.filming import room_visit, standing

TRUTH = room_visit()
FRAME = Similarity(0.5, rotation_exp(np.array([0.3, 1.0, -2.0])), np.array([1.0, 2, 3]))


def test_figures_have_their_exact_values():
    offsets = np.outer(np.arange(120) % 2, [0.03, 0, 0])
    found = evaluate(replace(TRUTH[120:], positions=TRUTH.positions[120:] + offsets), TRUTH).figures()
    expected = {
        "coverage": 0.5,
        "first_pose_s": 4,
        "rmse_m": 0.03 / 2**0.5,
        "max_m": 0.03,
        "jitter_m": 0.03,
        "relative_rmse_m": 0.03,
        "within_2cm_2deg": 0.25,
        "within_5cm_5deg": 0.5,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_each_alignment_removes_what_it_should():
    found = {
        kind: evaluate(TRUTH.moved(FRAME), TRUTH, kind).figures()
        for kind in ("rigid", "similarity", "orientation")
    }
    assert found["similarity"]["rmse_m"] < 1e-9 < 0.1 < found["rigid"]["rmse_m"] and found["similarity"][
        "scale"
    ] == pytest.approx(2)
    assert found["orientation"]["rmse_deg"] < 1e-6


def straight(times_s):
    return Trajectory.of((time_s, standing([time_s, 0, 0], 0)) for time_s in times_s)


def test_a_dense_reference_is_interpolated_and_counts_frames_at_the_estimates_rate():
    found = evaluate(straight(np.arange(10) / 10 + 0.003), straight(np.arange(191) / 100)).figures()
    assert found["max_m"] < 1e-12 and found["coverage"] == 0.5


def test_the_frames_that_a_slower_estimate_skips_count_as_missed():
    assert evaluate(TRUTH[::4], TRUTH).figures()["coverage"] == 0.25
