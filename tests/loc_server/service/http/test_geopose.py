import base64
import http.client
import io
import json
import re

import cv2
import numpy as np
import PIL.Image
import pytest

from loc_server.service.http.geopose import GeoPoseRequest
from slam_core.geometry.camera import Camera
from slam_core.wire import jpeg
from slam_lab.scenes.filming import standing
from slam_lab.servers import serving
from tests.slam_io.making import gradient, unlike
from tests.support import refusal

TOKEN = "a-token-of-enough-length"
HEADERS = {"Accept": "application/vnd.oscp+json;version=2.0;", "Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def ask(utm_map, tmp_path_factory):
    (tokens := tmp_path_factory.mktemp("tokens") / "tokens").write_text(TOKEN)
    with serving(
        utm_map, "--http", "127.0.0.1:0", "--tokens", str(tokens), "--cors", "https://ar.example"
    ) as running:

        def asked(body=None, method="POST", path="/geopose", headers=HEADERS):
            connection = http.client.HTTPConnection(re.search(r"http on (\S+),", running.banner)[1])
            connection.request(
                method, path, body if isinstance(body, bytes | None) else json.dumps(body), headers
            )
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null"), response.headers

        yield asked


@pytest.fixture
def body(film):
    def made(pose=standing([0, -1, 1.5], 0), **changes):
        picture = base64.b64encode(cv2.imencode(".jpg", film.image(pose))[1]).decode()
        reading = {
            "imageFormat": "RGBA32",
            "size": [480, 360],
            "imageBytes": picture,
            "params": {"model": "SIMPLE_PINHOLE", "modelParams": [375, 240, 180]},
        }
        place = {"latitude": 46.9535, "longitude": 15.0, "altitude": 0, "accuracy": 0, "heading": 0}
        return {
            "id": "<one>",
            "timestamp": 1.7e12 + 0.5,
            "sensorReadings": {"cameraReadings": [reading | changes], "geolocationReadings": [place]},
        }

    return made


@pytest.mark.parametrize(
    ("path", "changes"), [("/geopose", {}), ("/localize/geopose", {"params": {"model": "UNKNOWN"}})]
)
def test_a_level_camera_facing_north(ask, body, path, changes):
    status, answer, _ = ask(body(**changes), path=path)
    assert status == 200 and (answer["id"], answer["timestamp"], answer["type"]) == (
        "<one>",
        1.7e12 + 0.5,
        "geopose",
    )
    assert list(answer["geopose"]["quaternion"].values()) == pytest.approx([0, 0, 0.7071, 0.7071], abs=0.003)
    assert answer["geopose"]["position"] == {
        "lat": pytest.approx(46.95352, abs=2e-6),
        "lon": pytest.approx(15, abs=2e-6),
        "h": pytest.approx(448.5, abs=0.03),
    }
    assert 0 < answer["accuracy"]["position"] < 0.05 and 0 < answer["accuracy"]["orientation"] < 0.5


def test_statuses(ask, body):
    assert ask(method="GET", headers={})[:2] == (200, {"status": "running"})
    status, answer, _ = ask(body(standing([0, 0, 1.5], 190)))
    assert status == 404 and "does not match" in answer["error"]
    for bad in (
        b"{",
        {"id": "x"},
        body(imageBytes="AAAA"),
        body(params={"model": "PINHOLE", "modelParams": [1]}),
    ):
        assert ask(bad)[0] == 400
    assert ask(body(), headers=HEADERS | {"Accept": "application/vnd.oscp+json;version=1.0"})[0] == 400
    assert ask(body(), headers={})[0] == 401
    assert ask(headers=HEADERS | {"Content-Length": str(2**25)})[0] == 413


def test_cors_is_only_for_named_origins(ask):
    allowed = [
        ask(method="OPTIONS", headers={"Origin": origin})[2]["Access-Control-Allow-Origin"]
        for origin in ("https://ar.example", "https://b.example")
    ]
    assert allowed == ["https://ar.example", None]


def test_a_map_off_the_earth_cannot_speak_geopose(room_map):
    assert "geo-registered" in refusal("serve", room_map, "--listen", "0", "--http", "0")


PICTURE = gradient()


GREY = cv2.cvtColor(PICTURE, cv2.COLOR_BGR2GRAY)


def as_jpeg(picture, **options):
    PIL.Image.fromarray(picture).save(stream := io.BytesIO(), "JPEG", quality=95, **options)
    return stream.getvalue()


@pytest.mark.parametrize("told_by", ["request", "exif"])
def test_a_geopose_image_is_turned_upright(told_by):
    upright = Camera(64, 48, 100, 101, 30, 20)
    stored, exif = upright.turned(1), PIL.Image.Exif()
    exif[0x0112] = 6 if told_by == "exif" else 1
    reading = {
        "imageBytes": base64.b64encode(as_jpeg(np.rot90(GREY), exif=exif)).decode(),
        "imageOrientation": {"mirrored": False, "rotation": 90 if told_by == "request" else 0},
        "params": {
            "model": "PINHOLE",
            "modelParams": [stored.fx, stored.fy, stored.cx + 0.5, stored.cy + 0.5],
        },
    }
    body = json.dumps({"id": "a", "timestamp": 0, "sensorReadings": {"cameraReadings": [reading]}})
    image = GeoPoseRequest.parse(body.encode()).query().image
    assert image.camera == upright and unlike(jpeg.decompress(image), GREY) < 2
