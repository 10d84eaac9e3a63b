import numpy as np
import pytest
from scipy.stats import norm

from slam_core.estimation.intrinsics import ZOOM, Correction, IntrinsicsPrior, Likelihood
from slam_core.geometry.camera import Camera

RAYS = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))


def zoom_of(mean, sigma):
    return Likelihood(np.diag([sigma**-2, *[0] * 6]), np.array([mean * sigma**-2, *[0] * 6]))


def test_the_jacobians_are_the_rays_derivatives():
    mean = np.array([0.3, -0.2, 0.05, -0.1, 0.02, -0.03, 0.01])
    steps = 1e-6 * np.eye(7)
    numeric = [
        (Correction(mean + step).rays(RAYS) - Correction(mean - step).rays(RAYS)) / 2e-6 for step in steps
    ]
    assert np.allclose(Correction(mean).jacobians(RAYS), np.stack(numeric, axis=2), atol=1e-6)


def test_the_correction_between_two_cameras_turns_ones_rays_into_the_others():
    given = Camera.centred(640, 480, 500.0)
    true = Camera(640, 480, 600.0, 600.0, 330.0, 235.0, (-0.2, 0.05))
    pixels = true.pixels(RAYS / 2)
    assert np.allclose(Correction.between(given, true).rays(given.rays(pixels)), RAYS / 2, atol=1e-3)


def test_a_gaussian_prior_is_updated_as_in_a_kalman_filter():
    posterior, _ = IntrinsicsPrior.of((1, Correction.within(0.3))).updated(zoom_of(0.5, 0.4))
    assert (posterior.summary.mean[ZOOM], posterior.summary.focal_sigma) == pytest.approx((0.18, 0.24))


def test_a_mixtures_components_are_weighed_by_how_well_they_predicted():
    prior = IntrinsicsPrior.of((0.9, Correction.within(0.01)), (0.1, Correction.within(0.5)))
    odds = 9 * norm.pdf(0.06, 0, np.hypot(0.01, 0.02)) / norm.pdf(0.06, 0, np.hypot(0.5, 0.02))
    assert np.divide(*prior.updated(zoom_of(0.06, 0.02))[0].weights) == pytest.approx(odds)
    assert prior.updated(zoom_of(0.15, 0.01))[0].summary.mean[ZOOM] == pytest.approx(0.15, abs=1e-3)


def test_the_summary_is_the_mode_with_a_sigma_that_spans_its_rivals():
    prior = IntrinsicsPrior.of((3, Correction.zoomed(1.0)), (1, Correction.zoomed(np.exp(0.4))))
    assert (prior.summary.focal_factor, prior.summary.focal_sigma) == pytest.approx((1, 0.2))


def test_given_undoes_rays():
    correction = Correction(np.array([0.3, -0.2, 0.05, -0.1, 0.02, -0.03, 0.01]))
    assert np.allclose(correction.given(correction.rays(RAYS)), RAYS)


def test_a_shared_error_does_not_average_away():
    pooled = sum([zoom_of(0.1, 0.03)] * 100, Likelihood()).blurred(Correction.within(0.004))
    assert pooled.information[ZOOM, ZOOM] ** -0.5 == pytest.approx(0.005)
    assert pooled.vector[ZOOM] / pooled.information[ZOOM, ZOOM] == pytest.approx(0.1)
