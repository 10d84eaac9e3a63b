import numpy as np
import pytest

from loc_server.focal_tracking import FocalTracker
from loc_server.search.estimation.priors import CALIBRATED, GUESSED
from slam_core.estimation.intrinsics import Likelihood
from slam_core.geometry.camera import Camera
from slam_core.wire.messages import Jpeg

CAMERA = Camera.centred(640, 480, 500.0)


def followed(measured_px, guessed, tracker=None, camera=CAMERA):
    """The focal length that each answer gives, when each keyframe measures it to 0.5%."""
    tracker = tracker or FocalTracker()
    image = Jpeg(b"", camera, guessed)
    answers = []
    for focal_px in measured_px:
        information = np.diag([0.005**-2, *[0] * 6])
        likelihood = Likelihood(information, information[0] * np.log(focal_px / camera.focal_px))
        prior = tracker.prior(image, GUESSED if guessed else CALIBRATED)
        tracker.update(image, prior.updated(likelihood)[0].summary)
        answers.append((factor := tracker.factor(image)) and factor * camera.focal_px)
    return answers


def test_a_guess_is_replaced_at_once_and_later_estimates_are_averaged():
    assert followed([600, 606, 594], True) == pytest.approx([600, 603, 600], abs=0.5)


def test_a_calibration_stands_against_noise_and_against_one_outlier():
    assert followed([503, 497, 560, 500, 560, 502], False) == [None] * 6


@pytest.mark.parametrize("guessed", [True, False])
def test_a_zoom_is_followed_from_its_second_keyframe_however_long_the_session_was(guessed):
    *_, first, second = followed([500] * 40 + [1000] * 2, guessed)
    assert (first or 500) == pytest.approx(500, abs=1) and second == pytest.approx(1000, abs=3)


def test_the_estimate_does_not_depend_on_the_images_size_or_turn_or_the_clients_guess():
    followed([600] * 9, True, tracker := FocalTracker())
    other = CAMERA.zoomed(1.2).resized(320, 240).turned(1)
    assert followed([301], True, tracker, other) == pytest.approx([300.2], abs=0.2)
