import numpy as np
import pytest

from slam_client.uncertainty import Drift, Uncertainty
from slam_core.geometry.transforms import Rigid


def at(x):
    return Rigid(translation=np.array([x, 0.0, 0.0]))


def test_drift_grows_with_the_way_the_doubt_in_scale_and_weak_links():
    start = Drift(at(0), Uncertainty(0.01, 0.0, 0.0), depth=2.0, scale_sigma=0.1)
    assert start.uncertainty(at(0)).position_sigma == pytest.approx(0.01)
    assert start.uncertainty(at(3)).position_sigma == pytest.approx(0.3, rel=0.01)
    strong, weak = (start.extended(at(0.1), shared, 2.0).uncertainty(at(0.1)) for shared in (300, 3))
    assert weak.position_sigma > strong.position_sigma
    assert weak.orientation_sigma_deg == pytest.approx(10 * strong.orientation_sigma_deg)
