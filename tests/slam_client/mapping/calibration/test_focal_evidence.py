import math

import numpy as np
import pytest

from slam_client.mapping.calibration.focal_evidence import FocalEvidence, FocalMeasurement, FocalTestSettings
from slam_client.mapping.calibration.self_calibration import step_position


def evidence_of(focals_px, sigma, stride=12):
    evidence = FocalEvidence(FocalTestSettings())
    for row, focal_px in enumerate(focals_px):
        evidence.add(FocalMeasurement(stride * row, stride * row + 11, math.log(focal_px), sigma))
    return evidence


def test_only_windows_that_share_no_keyframe_add_up():
    apart, overlapping = evidence_of([475] * 4, 0.02), evidence_of([475] * 4, 0.02, stride=2)
    assert (apart.sigma, overlapping.sigma) == pytest.approx((0.01, 0.02))
    assert apart.contradicts(500) and not overlapping.contradicts(500)


def test_no_amount_of_data_contradicts_a_focal_length_by_one_percent():
    assert not evidence_of([495] * 40, 0.001).contradicts(500)


@pytest.mark.parametrize(
    ("later_px", "sigma", "first_keyframe"),
    [(560, 0.01, 36), (510, 0.001, None), (560, 0.05, None)],
    ids=["a zoom", "autofocus", "too vague"],
)
def test_a_change_of_lens_is_found_where_it_happened(later_px, sigma, first_keyframe):
    assert evidence_of([500] * 3 + [later_px] * 2, sigma).change() == first_keyframe


@pytest.mark.parametrize("position", [1, 12, 19])
def test_the_position_of_a_step(position):
    noise = np.random.default_rng(0).normal(0, 0.01, 20)
    assert step_position(0.1 * (np.arange(20) >= position) + noise) == position
