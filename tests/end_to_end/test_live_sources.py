"""Commands on live cameras, which the tests serve on loopback."""

import json
import time
from itertools import cycle

import cv2
import numpy as np
import pytest

from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from tests.cameras import camera_at, hang_up, mjpeg, noise_picture, rtsp, stall
from tests.support import refusal, track


@pytest.fixture(scope="module")
def pictures(visit):
    frames = [frame.colour() for frame in list(open_recording(visit))[:40]]
    return frames + frames[::-1]


def test_a_dropped_stream_is_rejoined_and_the_session_replays_exactly(pictures, visit, tmp_path):
    with camera_at(mjpeg(pictures, 25)) as camera:
        url = f"http://user:secret@{camera.address}/video"
        live_summary = track(
            url,
            tmp_path / "live",
            "--camera",
            visit / "camera.yaml",
            "--duration",
            2.5,
            "--record",
            tmp_path / "saved",
        )
    assert camera.connections >= 2 and live_summary["frames_tracked"] > 10
    assert "secret" not in (tmp_path / "live/report.html").read_text()
    track(tmp_path / "saved", tmp_path / "again")
    assert (tmp_path / "live/live.txt").read_bytes() == (tmp_path / "again/live.txt").read_bytes()
    assert "never overwritten" in refusal(
        "track", visit, "--out", tmp_path / "x", "--record", tmp_path / "saved"
    )


def test_a_slow_reader_of_rtsp_gets_the_newest_frame(pictures):
    with camera_at(rtsp(pictures)) as camera:
        recording = open_recording(f"rtsp://{camera.address}/live")
        frames = iter(recording)
        first = next(frames)
        time.sleep(0.5)
        second = next(frames)
        recording.stop.set()
    assert second.time_s - first.time_s > 0.2
    assert min(np.abs(second.colour().astype(int) - picture).mean() for picture in pictures) < 6


def test_a_webcam_is_opened_by_its_number(pictures, monkeypatch, tmp_path):
    class Webcam:
        def __init__(self, device):
            assert device == 2
            self.frames = cycle(pictures)

        def read(self):
            time.sleep(1 / 30)
            return True, next(self.frames)

        def release(self):
            pass

    monkeypatch.setattr(cv2, "VideoCapture", Webcam)
    assert track(2, tmp_path, "--duration", 0.5)["frames_tracked"] >= 2


@pytest.mark.parametrize(("frames", "then"), [(20, None), (1, stall)], ids=["dies", "stalls"])
def test_a_duration_ends_the_run_although_the_camera_is_gone(pictures, tmp_path, frames, then):
    with camera_at(mjpeg(pictures, frames, then), hang_up) as camera:
        summary = track(f"http://{camera.address}/", tmp_path, "--duration", 2.5, "--reconnect", 600)
    assert summary["frames"] >= 1 and not summary["interrupted"]
    assert any("had no picture" in warning for warning in summary["warnings"])


def test_a_lost_camera_fails_the_run_after_all_is_written(pictures, tmp_path):
    with camera_at(mjpeg(pictures, 30), hang_up) as camera:
        url = f"http://user:secret@{camera.address}/video?key=secret"
        error = refusal("track", url, "--out", tmp_path, "--reconnect", 1, "--record", tmp_path / "saved")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "gave up" in error and error.removeprefix("error: ") in summary["warnings"]
    assert open_recording(tmp_path / "saved").length == summary["frames"] >= 1
    assert (tmp_path / "final.txt").exists()
    assert "secret" not in error + json.dumps(summary) + (tmp_path / "report.html").read_text()


def test_localize_keeps_the_poses_from_before_a_loss(pictures, visit, room_map, tmp_path):
    flags = ["--map", room_map, "--camera", visit / "camera.yaml", "--out", tmp_path / "poses.txt"]
    with camera_at(mjpeg(pictures, 3), hang_up) as camera:
        assert "gave up" in refusal("localize", f"http://{camera.address}/", "--reconnect", 0.5, *flags)
    assert len(read_trajectory(tmp_path / "poses.txt")) >= 1


@pytest.mark.parametrize(
    "command",
    [
        "calibrate",
        "map build",
        "refine --map m",
        "experiment --map m",
        "load --clients 1 --server 127.0.0.1:1",
    ],
)
def test_a_command_that_reads_to_the_end_refuses_a_live_source(command, tmp_path):
    with camera_at(mjpeg([noise_picture()], 300)) as camera:
        error = refusal(*command.split(), f"http://user:secret@{camera.address}/", "--out", tmp_path / "out")
    assert "finished recording" in error and "secret" not in error
