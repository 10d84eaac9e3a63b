import numpy as np
import pytest

from loc_server.search.estimation.focal import estimate_focal
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.rays import rays_to
from tests.loc_server.search.synthetic import THRESHOLD, landmarks

POINTS = landmarks(80).positions


def focal_of(points, factor):
    matches = Correspondences(factor * rays_to(points), np.full(len(points), 1e-3), points)
    return estimate_focal(matches, THRESHOLD, 20, seed=0)


@pytest.mark.parametrize("factor", [0.6, 1.0, 1.4])
def test_exact_matches_give_the_exact_focal_length(factor):
    assert focal_of(POINTS, factor).factor == pytest.approx(factor, rel=1e-4)


def test_a_wall_seen_head_on_gives_none():
    assert focal_of(POINTS / POINTS[:, 2:], 1.25) is None
