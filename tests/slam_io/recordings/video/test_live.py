"""What becomes of a live recording when its source drops, stalls or changes."""

import threading
from itertools import islice
from unittest.mock import Mock

import cv2
import pytest

from slam_core.errors import InputError
from slam_io.recordings.sources import open_recording
from slam_io.recordings.video.connection import LiveSettings
from slam_io.recordings.video.live import SourceLostError
from tests.cameras import answer, camera_at, hang_up, mjpeg, noise_picture, stall
from tests.support import eventually

PICTURES = [noise_picture()]


def opened(camera, **limits):
    return open_recording(f"http://{camera.address}/video", live=LiveSettings(**limits))


@pytest.mark.parametrize(
    ("talks", "words"),
    [
        ((mjpeg(PICTURES, 3), answer("404 Not Found")), "404"),
        ((mjpeg(PICTURES, 3, stall), stall), "stalled"),
        ((mjpeg(PICTURES, 3), mjpeg([noise_picture(64, 36)], 900)), "from 64x48 to 64x36"),
    ],
    ids=["gone", "stalled", "reshaped"],
)
def test_a_source_without_usable_pictures_is_lost_with_its_cause(talks, words):
    with camera_at(*talks) as camera, pytest.raises(SourceLostError, match=words):
        for frame in opened(camera, reconnect_s=2):
            assert frame.size == (64, 48)


def test_a_rejected_login_is_not_retried():
    with camera_at(mjpeg(PICTURES, 3), answer("401 Unauthorized")) as camera:
        with pytest.raises(SourceLostError, match="401"):
            list(opened(camera, reconnect_s=600))
        assert camera.connections <= 3  # FFmpeg asks once more when it is told how to log in.


def test_a_stalled_stream_is_rejoined_and_a_new_size_is_fitted_and_reported():
    with camera_at(mjpeg(PICTURES, 3, stall), hang_up, mjpeg([noise_picture(128, 96)], 900)) as camera:
        recording = opened(camera, stall_timeout_s=0.5)
        frame = next(frame for frame in recording if frame.size == (128, 96))
    assert frame.grey().shape == (48, 64)
    assert all(words in " ".join(recording.incidents.warnings) for words in ("stalled", "64x48 to 128x96"))


def test_a_snapshot_address_is_polled():
    with camera_at(answer("200 OK", "image/jpeg", cv2.imencode(".jpg", PICTURES[0])[1].tobytes())) as camera:
        assert len(list(islice(opened(camera), 3))) == 3


def test_a_driver_that_blocks_is_not_waited_for(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(cv2, "VideoCapture", lambda _: Mock(read=lambda: (released.wait(), PICTURES[0])))
    with pytest.raises(InputError, match="camera 0 stalled"):
        open_recording("0", live=LiveSettings(connect_timeout_s=0.1, stall_timeout_s=0.1))
    released.set()


def test_the_camera_is_released_with_its_recording(monkeypatch):
    capture = Mock(read=lambda: (True, PICTURES[0]))
    monkeypatch.setattr(cv2, "VideoCapture", lambda _: capture)
    assert len(list(islice(open_recording("0"), 2))) == 2
    eventually(lambda: capture.release.called)
