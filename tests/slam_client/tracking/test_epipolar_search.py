import cv2
import numpy as np
import pytest

from slam_client.sparse_map import KeyframePoses, Points
from slam_client.tracking.epipolar_search import search_epipolar_lines
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.pyramids import Pyramids
from slam_client.tracking.settings import DEFAULT_TRACKING
from slam_core.geometry.transforms import Rigid, Similarity
from tests.support import CAMERA

PIXELS = np.array([[200.0, 100], [260, 180], [320, 250]])


def searched(texture):
    """A wall at a depth of 1 that was guessed to be 50 away, after a step that moves it by 60 px."""
    image = cv2.resize(texture, (480, 360), interpolation=cv2.INTER_CUBIC)
    pyramids = Pyramids(480, 360, 2)
    pyramids.fill(0, image)
    pyramids.fill(1, np.roll(image, -60, axis=1))
    points = Points.new(0, PIXELS, CAMERA.rays(PIXELS), np.full(3, 0.02), 1.0)
    landmarks = Landmarks(points, KeyframePoses.one(0, 0, Similarity()), np.array([0]), CAMERA)
    pose = Rigid(translation=np.array([60 / CAMERA.fx, 0, 0]))
    return search_epipolar_lines(landmarks, np.arange(3), pose, CAMERA, pyramids, 1, DEFAULT_TRACKING)


def test_a_corner_far_nearer_than_its_guess_is_found():
    pixels, inverse_depths, is_found = searched(np.random.default_rng(0).integers(0, 255, (60, 80), np.uint8))
    assert is_found.all() and pixels == pytest.approx(PIXELS - [60, 0], abs=0.5)
    assert inverse_depths == pytest.approx(1, abs=0.11)


def test_a_fence_that_repeats_along_the_line_is_not_matched():
    assert not searched(np.tile(np.random.default_rng(0).integers(0, 255, (60, 4), np.uint8), 20))[2].any()
