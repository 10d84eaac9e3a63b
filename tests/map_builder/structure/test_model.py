import numpy as np
import pytest

from slam_core.estimation.lenses import K1, READOUT, ZOOM, prior_sigmas
from tests.map_builder.making import ring
from tests.support import CAMERA


def test_the_adjustment_finds_the_focal_length_the_distortion_and_the_shutter():
    model = ring(0, zoom=0.05, k1=-0.04, readout_s=0.025, sigmas=prior_sigmas(CAMERA, calibrated=False))
    for _ in range(3):
        model.adjust(model.placed, 10, free_lenses=True, with_outliers=True)
        model.link()
    lens = model.lenses.parameters[0]
    assert lens[ZOOM] == pytest.approx(0.05, abs=0.003) and lens[K1] == pytest.approx(-0.04, abs=0.005)
    assert lens[READOUT] == pytest.approx([0, 0.025], abs=0.001) and model.inliers.mean() > 0.99


def test_a_false_link_between_two_tracks_loses_neither_point():
    model = ring(0)
    rows = model.rows_of(30)
    points = model.points.has_depth.sum()
    ends = model.seen.keypoints[rows[model.points.has_depth[model.tracks[rows]]]]
    model.link(np.column_stack([ends[:20], ends[-20:]]))
    assert model.points.has_depth.sum() >= points - 2
