from dataclasses import replace

import numpy as np
import pytest

from loc_server.search.matching.matches import Matches
from slam_core.geometry.transforms import Rigid


def test_an_uncertain_depth_widens_a_rays_sigma_only_when_seen_from_aside():
    exact = Matches.exact(np.zeros((2, 2)), np.full(2, 0.003), np.array([[0, 0, 10.0]] * 2), np.arange(2))
    matches = replace(exact, depth_errors=np.array([[0, 0, 0.02], [0.02, 0, 0]]))
    assert matches.as_exact_points(Rigid()).sigmas == pytest.approx([0.003, 0.005])
