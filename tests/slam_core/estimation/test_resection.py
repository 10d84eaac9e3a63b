import numpy as np
import pytest

from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.intrinsics import Correction, IntrinsicsPrior
from slam_core.estimation.resection import Resection, resect
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid, rotation_exp

TRUE = Correction.of_lens(0.1, -0.05, (0.02, -0.01))
WIDE = IntrinsicsPrior.of((1, Correction.within(1.0, 1.0, 1.0)))
START = Resection(Rigid(rotation_exp(np.array([0.01, 0, 0.02])), np.array([0.05, 0, 0.3])), Correction())


def resected(rng, noise, prior=WIDE, count=150, true=TRUE):
    given = rng.uniform(-0.6, 0.6, (count, 2))
    points = lift(true.rays(given)) * rng.uniform(2, 8, (count, 1))
    matches = Correspondences(given + rng.normal(0, noise, given.shape), np.full(count, 1e-3), points)
    return resect(matches, np.ones(count), START, prior, [0.2, 0.1, 0.03, 0.01])


def test_exact_matches_give_the_exact_pose_and_intrinsics():
    found = resected(np.random.default_rng(0), 0.0)
    assert found.correction.mean == pytest.approx(TRUE.mean, abs=1e-5)
    assert np.allclose(found.pose.matrix, np.eye(4), atol=1e-4)


def test_the_focal_lengths_sigma_is_its_scatter():
    rng = np.random.default_rng(0)
    found = [resected(rng, 1e-3).correction for _ in range(60)]
    assert np.std([each.mean[0] for each in found]) == pytest.approx(found[0].focal_sigma, rel=0.35)


def test_a_parameter_without_width_is_held():
    found = resected(np.random.default_rng(0), 0.0, IntrinsicsPrior.of((1, Correction.within(1.0))))
    assert not found.correction.mean[1:4].any() and found.correction.mean[0] > 0.05


def test_a_rolling_shutter_is_not_taken_for_an_error_of_the_lens():
    skewed = Correction(np.array([0, 0, 0, 0, 0, 0.05, 0.04]))
    prior = IntrinsicsPrior.of((0.99, Correction()), (0.01, Correction.within(1.0, 1.0, 1.0)))
    found = resected(np.random.default_rng(0), 0.0, prior, true=skewed)
    assert found.correction.mean == pytest.approx(skewed.mean, abs=2e-3) and found.surprise < 0.1
    assert resected(np.random.default_rng(0), 0.0, prior).surprise == pytest.approx(np.log(99))


def test_five_matches_give_nothing():
    assert resected(np.random.default_rng(0), 0.0, count=5) is None


def test_a_long_step_along_a_planes_valley_is_shortened():
    given = np.random.default_rng(0).uniform(-0.5, 0.5, (300, 2))
    rays = given / 3
    points = lift(rays) * (10 / (1 - 0.03 * rays[:, :1]))  # A wall, nearly head-on, through a zoom of 3.
    start = Resection(Rigid(translation=np.array([0, 0, 5.0])), Correction.zoomed(1.5))
    prior = IntrinsicsPrior.of((1, Correction.within(1.0)))
    matches = Correspondences(given, np.full(300, 1e-5), points)
    found = resect(matches, np.ones(300), start, prior, [0.01] * 6)
    assert 1.8 < found.correction.focal_factor < 3.1
    assert found.correction.applied(matches).errors(found.pose).max() < 0.005
