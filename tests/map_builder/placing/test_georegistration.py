import numpy as np
import pytest

from map_builder.levelling.up import GRAVITY, HABIT, Up
from map_builder.placing.georegistration import GeoCorrespondences, georegister
from map_builder.placing.settings import PlacingSettings
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import MapError
from slam_core.geometry.transforms import Similarity, rotation_exp
from tests.slam_io.making import Notes

ORIGIN = Geodetic(48.2, 11.6, 500.0)
MODEL_FROM_ENU = Similarity(0.03, rotation_exp(np.array([1.0, -2.0, 0.5])), np.array([1.0, 2, 3]))
UP = Up.within(MODEL_FROM_ENU.rotation[:, 2], 3.0, HABIT)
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
    found = georegister(ties(STREET, spoil=lambda positions: positions + wild), UP, PlacingSettings())
    enu_from_truth = found.enu_from_model @ MODEL_FROM_ENU
    assert found.fit.used == 32 and 2 < found.fit.median_m < 5
    assert enu_from_truth.scale == pytest.approx(1, abs=0.03) and enu_from_truth.rotation[2, 2] > np.cos(
        np.radians(1.5)
    )


@pytest.mark.parametrize("path", [SQUARE, STREET])
@pytest.mark.parametrize("source", [HABIT, GRAVITY])
def test_heights_overrule_a_tilted_up_unless_gravity_gave_it(path, source):
    tilted = MODEL_FROM_ENU.rotation @ rotation_exp(np.radians(35) * np.array([-0.47, 0.88, 0]))[:, 2]
    up = Up.within(tilted, 0.7, source)
    found = georegister(ties(path, noise_m=1.0), up, PlacingSettings(), said := Notes())
    followed = UP if source == HABIT else up
    assert followed.angle_deg(found.up.direction) < 3 and f"from where {source} puts it" in said.text


def test_a_fix_that_is_right_only_from_above_does_not_agree():
    raised = (np.arange(40) < 6)[:, None] * (0, 0, 90)
    fit = georegister(ties(SQUARE, spoil=lambda positions: positions + raised), UP, PlacingSettings()).fit
    assert fit.used == 34 and 1 < fit.median_height_m < 4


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
        georegister(given, UP, PlacingSettings())
