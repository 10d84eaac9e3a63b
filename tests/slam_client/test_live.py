"""Live cameras, served on loopback by the tests themselves."""

import contextlib
import re
import socketserver
import threading
import time
from itertools import cycle

import cv2
import numpy as np
import pytest

from slam_core.runtime.addresses import free_address
from slam_io.recordings.sources import open_recording
from slam_io.recordings.video import live
from tests.support import refusal, track


@pytest.fixture(scope="module")
def pictures(visit):
    frames = [frame.colour() for frame in list(open_recording(visit))[:40]]
    return frames + frames[::-1]


@contextlib.contextmanager
def camera_at(talk):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            server.connections += 1
            with contextlib.suppress(OSError):
                talk(self.rfile, self.wfile)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.connections = True, 0
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server
        finally:
            server.shutdown()


def request(incoming):
    return b"".join(iter(lambda: incoming.readline() or b"\r\n", b"\r\n")).decode()


def mjpeg(pictures, frames_per_connection):
    stream = cycle([cv2.imencode(".jpg", picture)[1].tobytes() for picture in pictures])

    def talk(incoming, outgoing):
        request(incoming)
        outgoing.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        for _ in range(frames_per_connection):
            jpeg = next(stream)
            outgoing.write(
                b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(jpeg), jpeg)
            )
            time.sleep(1 / 30)

    return talk


def rtsp(pictures):
    """The least of RTSP: JPEG over RTP (RFC 2435), interleaved on the one connection."""

    def talk(incoming, outgoing):
        while not (asked := request(incoming)).startswith("PLAY"):
            body = "v=0\r\nm=video 0 RTP/AVP 26\r\na=control:0\r\n" * asked.startswith("DESCRIBE")
            reply(
                outgoing,
                asked,
                f"Transport: RTP/AVP/TCP;interleaved=0-1\r\nContent-Length: {len(body)}\r\n\r\n{body}",
            )
        reply(outgoing, asked, "\r\n")
        for number, picture in enumerate(pictures * 5):
            jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 50])[1].tobytes()
            header = (
                bytes([0x80, 0x80 | 26])
                + number.to_bytes(2)
                + (3000 * number).to_bytes(4)
                + bytes(8)
                + bytes([1, 50, 60, 45])
            )
            packet = header + jpeg[jpeg.index(b"\xff\xda") + 14 :]
            outgoing.write(b"$\0" + len(packet).to_bytes(2) + packet)
            time.sleep(1 / 30)

    def reply(outgoing, asked, rest):
        outgoing.write(f"RTSP/1.0 200 OK\r\n{re.search('CSeq: .*', asked)[0]}\nSession: 1\r\n{rest}".encode())

    return talk


def test_a_dropped_stream_is_rejoined_and_the_session_replays_exactly(pictures, visit, tmp_path):
    with camera_at(mjpeg(pictures, 25)) as camera:
        url = f"http://user:secret@127.0.0.1:{camera.server_address[1]}/video"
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
        recording = open_recording(f"rtsp://127.0.0.1:{camera.server_address[1]}/live")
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

    monkeypatch.setattr(live.cv2, "VideoCapture", Webcam)
    assert track(2, tmp_path, "--duration", 0.5)["frames_tracked"] >= 2


def test_a_camera_that_is_not_there(tmp_path):
    assert "no picture comes from" in refusal("track", f"http://{free_address()}/video", "--out", tmp_path)
