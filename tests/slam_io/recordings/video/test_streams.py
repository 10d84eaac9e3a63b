"""Each way in which a network camera fails is named, and its password never is."""

import io
import socket
import traceback
import wave

import av
import pytest

from slam_core.errors import InputError
from slam_core.runtime.addresses import free_address
from slam_io.recordings.sources import open_recording
from slam_io.recordings.video.connection import LiveSettings
from slam_io.recordings.video.streams import Stream
from tests.cameras import answer, camera_at, hang_up, mjpeg, noise_picture, stall

PASSWORD = "hunter2"


def failure(url, **limits):
    with pytest.raises(InputError) as raised:
        open_recording(url, live=LiveSettings(**limits))
    assert PASSWORD not in "".join(traceback.format_exception(raised.value))
    return str(raised.value)


def failure_at(talk, scheme="http", **limits):
    with camera_at(talk) as camera:
        return failure(f"{scheme}://viewer:{PASSWORD}@{camera.address}/live", **limits)


@pytest.mark.parametrize("scheme", ["http", "rtsp", "RTSP"])
@pytest.mark.parametrize(
    ("status", "words"),
    [
        ("401 Unauthorized", "password"),
        ("403 Forbidden", "403 Forbidden"),
        ("404 Not Found", "no stream at that path"),
        ("503 Service Unavailable", "busy"),
    ],
)
def test_a_status_is_named(scheme, status, words):
    assert words in failure_at(answer(status), scheme)


@pytest.mark.parametrize("scheme", ["http", "rtsp"])
def test_a_connection_that_is_refused_closed_or_silent(scheme):
    assert "refused the connection" in failure(f"{scheme}://viewer:{PASSWORD}@{free_address()}/live")
    assert "closed the connection" in failure_at(hang_up, scheme)
    assert "sent no video in 0.3 s" in failure_at(stall, scheme, connect_timeout_s=0.3)


def test_headers_and_then_silence():
    error = failure_at(mjpeg([], 0, stall), connect_timeout_s=0.3, stall_timeout_s=1)
    assert "sent no video" in error or "stalled" in error


def test_tls_on_a_plain_port():
    assert "TLS" in failure_at(lambda _, outgoing: outgoing.write(b"HTTP/1.0 400 Bad\r\n\r\n"), "https")


def test_an_unknown_host(monkeypatch):
    def unresolved(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(av, "open", unresolved)
    monkeypatch.setattr(socket, "create_connection", unresolved)
    assert "cannot be resolved" in failure(f"rtsp://viewer:{PASSWORD}@localhost/live")


def test_a_web_page_is_no_video():
    assert "not a video" in failure_at(answer("200 OK", body=b"<html><body>Please log in</body></html>"))


def test_sound_is_no_video():
    with wave.open(sound := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(16000))
    assert "holds no video" in failure_at(answer("200 OK", "audio/wav", sound.getvalue()))


def test_parts_that_are_no_pictures():
    parts = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: 4\r\n\r\nnone\r\n" * 2000
    assert "cannot be decoded" in failure_at(answer("200 OK", "multipart/x-mixed-replace; boundary=b", parts))


@pytest.mark.parametrize("container", ["matroska", "mpegts", "mp4"])
def test_a_video_file_is_not_played_in_a_loop_as_if_live(container):
    with av.open(content := io.BytesIO(), "w", container) as file:
        stream = file.add_stream("mpeg4", 30, width=64, height=48)
        for frame in [av.VideoFrame.from_ndarray(noise_picture()) for _ in range(30)] + [None]:
            file.mux(stream.encode(frame))
    assert "download it" in failure_at(answer("200 OK", "video/any", content.getvalue()))


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (f"rtsp://viewer:{PASSWORD}/x@127.0.0.1/live", "%2F"),
        (f"rtsp://viewer:{PASSWORD}#@127.0.0.1/live", "%23"),
        (f"rtmp://viewer:{PASSWORD}@127.0.0.1/live", "start it with rtsp://"),
        (f"rtsp:/viewer:{PASSWORD}@127.0.0.1/live", "start it with rtsp://"),
        (f"viewer:{PASSWORD}@127.0.0.1/live", "start it with rtsp://"),
    ],
)
def test_a_mistyped_address(url, words):
    assert words in failure(url)


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("rtsp://user:p@ss=@localhost:554/live", "rtsp://localhost:554/live"),
        ("rtsp://user:pa/ss@localhost/live", "rtsp://localhost/live"),
        ("http://localhost/video.cgi?user=a&pwd=pass", "http://localhost/video.cgi"),
        ("rtsp://localhost/user=admin_password=pass_channel=1.sdp", "rtsp://localhost"),
        ("http://localhost/video?user=a@b&pwd=pass", "the stream"),
    ],
)
def test_the_name_holds_no_secret(url, name):
    assert Stream(url, LiveSettings()).name == name
