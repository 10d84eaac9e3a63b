import numpy as np
import pytest

from map_builder.placing.georegistration import GeoCorrespondences, georegister
from map_builder.placing.settings import PlacingSettings
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import MapError
from slam_core.geometry.transforms import Similarity, rotation_exp

ORIGIN = Geodetic(48.2, 11.6, 500.0)
MODEL_FROM_ENU = Similarity(0.03, rotation_exp(np.array([1.0, -2.0, 0.5])), np.array([1.0, 2, 3]))
UP = MODEL_FROM_ENU.rotation[:, 2]
STREET = np.linspace((0, 0, 0), (150, 80, 0), 40)
SQUARE = np.column_stack(
    [60 * np.cos(np.linspace(0, 5, 40)), 40 * np.sin(np.linspace(0, 5, 40)), np.zeros(40)]
)


def ties(path, noise_m=3.0, spoil=lambda positions: positions):
    measured = ORIGIN.from_enu(path + np.random.default_rng(0).normal(0, noise_m, path.shape))
    return GeoCorrespondences(
        "GPS fixes", MODEL_FROM_ENU.apply(path), spoil(measured), np.full(len(path), 5.0)
    )


def test_one_street_with_wild_fixes_comes_out_upright():
    wild = (np.arange(40) % 5 == 0)[:, None] * (0.002, 0.001, 0)
    found = georegister(ties(STREET, spoil=lambda positions: positions + wild), UP, 3.0, PlacingSettings())
    enu_from_truth = found.enu_from_model @ MODEL_FROM_ENU
    assert found.fit.used == 32 and 2 < found.fit.median_m < 5
    assert enu_from_truth.scale == pytest.approx(1, abs=0.03) and enu_from_truth.rotation[2, 2] > np.cos(
        np.radians(1.5)
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ties(SQUARE, spoil=lambda positions: positions[:, [1, 0, 2]]), "swapped"),
        (ties(SQUARE, spoil=np.random.default_rng(0).permutation), "does not fit"),
        (ties(SQUARE / 30), "leaves heading and scale open"),
        (ties(SQUARE[:2]), "3 are needed"),
    ],
)
def test_a_bad_fit_fails_with_the_reason(given, message):
    with pytest.raises(MapError, match=message):
        georegister(given, UP, 3.0, PlacingSettings())
