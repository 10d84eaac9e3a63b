"""Why a camera device gives no picture. The device folder and OpenCV's capture are stand-ins."""

import errno
import os
from unittest.mock import Mock

import cv2
import pytest

from slam_core.errors import InputError
from slam_io.recordings.sources import open_recording
from slam_io.recordings.video import webcams


@pytest.fixture(autouse=True)
def one_silent_device(tmp_path, monkeypatch):
    (tmp_path / "video2").touch()
    monkeypatch.setattr(webcams, "DEVICE_FOLDER", tmp_path)
    monkeypatch.setattr(cv2, "VideoCapture", lambda _: Mock(read=lambda: (False, None)))


def test_a_missing_device_names_those_that_exist():
    with pytest.raises(InputError, match=r"video0 does not exist.*give one of .*video2"):
        open_recording("0")


def test_a_device_that_opens_but_gives_nothing():
    with pytest.raises(InputError, match="busy or is a metadata device"):
        open_recording("2")


@pytest.mark.parametrize(
    ("number", "words"), [(errno.EACCES, "video group"), (errno.EBUSY, "is busy: close")]
)
def test_a_forbidden_or_busy_device(monkeypatch, number, words):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=words):
        patch.setattr(os, "open", Mock(side_effect=OSError(number, os.strerror(number))))
        open_recording("2")
