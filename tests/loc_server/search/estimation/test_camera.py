"""A pose and its camera from exact matches among outliers, with no starting values."""

from dataclasses import replace

import numpy as np
import pytest

from loc_server.search.estimation.camera import CameraSolver
from loc_server.search.estimation.priors import CALIBRATED, FROM_EXIF, GUESSED, intrinsics_prior
from loc_server.search.matching.matches import Matches
from loc_server.search.pose import pose_sigmas
from loc_server.settings import SearchSettings
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from tests.loc_server.search.synthetic import THRESHOLD
from tests.support import SEED


def seen(factor=1.0, distortion=0.0, centre=(0.0, 0.0), depths=(4, 8), noise=0.0):
    """Matches of a camera at the origin whose intrinsics are wrong by so much. A third are false."""
    rng = np.random.default_rng(SEED)
    given = rng.uniform(-0.5, 0.5, (300, 2))
    distorted = (given - centre) / factor
    rays = distorted / (1 + distortion * (distorted**2).sum(axis=1, keepdims=True))
    points = lift(rays) * rng.uniform(*depths, (300, 1))
    given[:100] = rng.permutation(given[:100])
    return Matches.exact(
        given + rng.normal(0, noise, given.shape), np.full(300, 1e-3), points, np.arange(300)
    )


def solved(matches, prior):
    return CameraSolver(prior, THRESHOLD).estimate(matches, None, SearchSettings())


@pytest.mark.parametrize("prior", [GUESSED, FROM_EXIF, CALIBRATED], ids=["guess", "EXIF", "calibration"])
@pytest.mark.parametrize("factor", [0.45, 1.0, 1.15, 2.0, 5.0])
def test_any_phones_focal_length_is_found_whatever_was_claimed(prior, factor):
    found = solved(seen(factor), prior)
    assert found.correction.focal_factor == pytest.approx(factor, rel=0.005)
    assert np.linalg.norm(found.pose.translation) < 0.03


def test_a_wide_lenss_distortion_and_a_crops_centre_are_found():
    assert solved(seen(0.7, distortion=-0.25), GUESSED).correction.mean[1] == pytest.approx(-0.25, abs=0.01)
    assert solved(seen(2.0, centre=(0.3, -0.1)), GUESSED).correction.mean[2:4] == pytest.approx(
        [0.3, -0.1], abs=0.01
    )


def test_a_true_calibration_stands_in_noise():
    assert solved(seen(noise=1e-3), CALIBRATED).correction.focal_factor == pytest.approx(1, abs=0.001)


def test_a_wall_seen_head_on_leaves_the_distance_uncertain_unless_the_camera_is_calibrated():
    def error_and_sigma(matches, prior):
        found = solved(matches, prior)
        return np.linalg.norm(found.pose.translation), pose_sigmas(matches[100:], found).position

    error, sigma = error_and_sigma(seen(1.25, depths=(6, 6)), GUESSED)
    assert sigma > 0.5 and error < 3 * sigma
    assert error_and_sigma(seen(depths=(6, 6)), CALIBRATED)[1] < 0.25


def test_a_bias_that_all_depths_share_widens_the_sigma_however_many_points_there_are():
    exact = seen()[100:]
    sideways = np.tile([0.0, 0.0, 0.05], (len(exact), 1))
    found = solved(exact, CALIBRATED)
    assert pose_sigmas(exact, found).position < 0.02
    assert pose_sigmas(replace(exact, depth_errors=sideways), found).position == pytest.approx(0.05, rel=0.15)


def test_an_uncalibrated_picture_of_the_maps_shape_may_be_from_the_maps_camera():
    mapped = [Camera.centred(1280, 720, 1500.0)]
    assert intrinsics_prior(
        Camera.centred(640, 360, 500.0), False, mapped
    ).mode.focal_factor == pytest.approx(1.5)
    assert intrinsics_prior(Camera.centred(640, 480, 500.0), False, mapped) is GUESSED
    assert intrinsics_prior(Camera.centred(640, 360, 500.0), True, mapped) is CALIBRATED
