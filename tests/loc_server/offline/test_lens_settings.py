import numpy as np
import pytest

from loc_server.offline.lens_settings import LensSettings
from loc_server.search.estimation.priors import CALIBRATED, GUESSED
from slam_core.estimation.intrinsics import Likelihood


def picture(factor, sigma):
    information = np.diag([sigma**-2, 1e4, 1e4, 1e4, 0, 0, 0])
    return Likelihood(information, information[0] * np.log(factor))


def shared(pictures, prior=GUESSED):
    lens = LensSettings(prior)
    lens.add(pictures)
    return [lens.prior(without=each).updated(each)[0].summary for each in pictures]


def test_a_vague_picture_takes_the_focal_length_of_its_own_setting():
    clear = [picture(factor, 0.01) for factor in (1.0, 1.0, 1.0, 2.0, 2.0, 2.0)]
    *_, wide, zoomed = shared([*clear, picture(1.06, 0.08), picture(1.9, 0.08)])
    assert (wide.focal_factor, zoomed.focal_factor) == pytest.approx((1, 2), rel=0.003)
    assert max(wide.focal_sigma, zoomed.focal_sigma) < 0.015


def test_a_picture_at_a_setting_of_its_own_keeps_it():
    assert shared([picture(1.0, 0.01) for _ in range(20)] + [picture(1.2, 0.01)])[
        -1
    ].focal_factor == pytest.approx(1.2, rel=0.002)


def test_a_picture_is_not_counted_twice():
    assert shared([picture(1.5, 0.05)])[0].focal_sigma == pytest.approx(0.05, rel=0.05)


def test_many_pictures_overrule_a_calibration_that_none_could_alone_but_not_for_a_trifle():
    def factor(true, count):
        return shared([picture(true, 0.03) for _ in range(count)], CALIBRATED)[0].focal_factor

    assert factor(1.05, 1) == pytest.approx(1, abs=0.003) and factor(1.05, 30) == pytest.approx(
        1.05, abs=0.003
    )
    assert factor(1.005, 60) == pytest.approx(1, abs=0.001)
