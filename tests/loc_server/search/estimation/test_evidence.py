import math

import numpy as np
import pytest

from loc_server.search.estimation.evidence import Doubt, Evidence, LearnedTally, PatchTally, explained_share
from tests.loc_server.search.synthetic import (
    REGIONS,
    THRESHOLD,
    Landmarks,
    at,
    features_of,
    landmarks,
    learned_points_of,
)


def test_the_confidence_is_the_share_of_the_right_place_in_all_odds():
    doubt = Doubt(math.log(0.5), math.log(2), math.log(0.5))
    assert doubt.confidence == pytest.approx(0.25) and "look-alike" in doubt.reason


def test_the_same_losses_are_excused_in_other_light_and_not_in_the_maps_own():
    by_night = Evidence(30, 0.4, LearnedTally(0.81, 0.4), PatchTally(missed=0.7, crisp=0.25))
    by_day = Evidence(30, 0.4, LearnedTally(0.88, 0.4), PatchTally(missed=0.7, crisp=0.6))
    assert by_night.doubt.confidence > 0.9 and by_day.doubt.confidence < 0.1


def test_an_odd_camera_needs_more_matches_but_not_without_bound():
    def chance(surprise):
        return Evidence(20, 1.0, surprise=surprise).doubt.chance

    assert chance(2) == pytest.approx(chance(0) + 2) and chance(9) == chance(90)


def test_a_learned_tally_finds_the_half_that_has_changed():
    left = landmarks(400, seed=1, right=0.0)
    mapped = Landmarks.join([left, landmarks(400, seed=2, left=0.0)])
    image = Landmarks.join([left, landmarks(400, seed=3, left=0.0)])
    points = learned_points_of(mapped, [np.arange(800)])

    def tally(seen, x):
        return LearnedTally.of(features_of(seen), points, np.arange(800), at(x), THRESHOLD, 0.1)

    assert (tally(mapped, 0).explained, tally(image, 0).explained) == pytest.approx((1, 0.5), abs=0.02)
    assert tally(mapped, 1).explained == 0 and tally(mapped, 1).similarity == pytest.approx(1, abs=0.01)


def test_only_regions_that_the_map_covers_count_towards_the_explained_share():
    def ten_in_each(regions):
        return np.repeat(REGIONS[regions], 10, axis=0)

    features = ten_in_each(slice(8))
    mapped = ten_in_each(slice(4))
    assert explained_share(features, mapped, mapped, 0.2) == 1
    assert explained_share(features, mapped, ten_in_each(slice(1)), 0.2) == 0.25
    assert explained_share(features, mapped, mapped[::5], 0.2) == 1
    assert explained_share(features, mapped, mapped[::10], 0.2) == 0


def test_a_sparse_map_can_still_explain_an_image():
    features = np.repeat(REGIONS[:8], 10, axis=0)
    assert explained_share(features, REGIONS[:8], REGIONS[:6], 0.2) == pytest.approx(0.75)
