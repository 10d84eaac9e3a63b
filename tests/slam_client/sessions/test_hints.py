import cv2
import numpy as np
import pytest

from slam_client.engines.interface import Placement
from slam_client.sessions import hints
from slam_client.sessions.settings import SessionSettings
from slam_client.sparse_map import LocalMapState
from slam_core.geometry.transforms import Rigid

SHARP = np.random.default_rng(0).integers(0, 255, (60, 80), np.uint8).repeat(4, axis=0).repeat(4, axis=1)


def placed(inliers):
    return Placement(0, LocalMapState(), Rigid(), Rigid(), inliers)


@pytest.mark.parametrize(
    ("image", "hint"),
    [
        (SHARP, hints.LOST_SIGHT),
        (SHARP * 0, hints.TOO_LITTLE_TEXTURE),
        (cv2.GaussianBlur(SHARP, (0, 0), 6), hints.BLUR),
    ],
)
def test_the_hint_when_lost_names_the_images_fault(image, hint):
    assert hints.Hints([], SessionSettings()).when_lost(image) == hint


def test_few_tracks_come_before_the_servers_reason_and_that_before_parallax():
    adviser = hints.Hints([], SessionSettings())
    assert adviser.when_tracked(placed(60), SHARP, initializing=True) == hints.TOO_LITTLE_PARALLAX
    adviser.reason = "not here"
    assert adviser.when_tracked(placed(60), SHARP, initializing=True) == "not here"
    assert adviser.when_tracked(placed(59), SHARP, initializing=True) == hints.TOO_LITTLE_TEXTURE


def test_each_long_stretch_without_a_fix_warns_once():
    adviser = hints.Hints(warnings := [], SessionSettings())
    told = [adviser.when_tracked(placed(100), SHARP, False, since_s) for since_s in (5, 6, 7, 0, 6)]
    assert [bool(hint) for hint in told] == [False, True, True, False, True] and len(warnings) == 2
