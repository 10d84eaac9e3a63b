import cv2
import numpy as np
import pytest

from slam_io.masks.turning import has_turned
from slam_io.recordings.sources import open_recording
from tests.support import CAMERA


@pytest.fixture(scope="module")
def walk(visit):
    """The recording, and its pictures."""
    recording = open_recording(visit)
    return recording, [frame.grey() for frame in recording]


def test_only_a_turn_counts_as_one(walk):
    picture, nothing = walk[1][0], np.zeros((360, 480), bool)

    def turned(angle_deg, zoom):
        later = cv2.warpAffine(picture, cv2.getRotationMatrix2D((200, 150), angle_deg, zoom), (480, 360))
        return has_turned(picture, later, CAMERA, nothing)

    assert turned(2, 1.05) and not turned(0, 1.05) and not turned(0, 1)
