"""The web port over plain HTTP."""

import base64
import http.client
import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_lab.servers import serving
from tests.support import CAMERA, ROOT, eventually, refusal

EDITOR, GUEST = "an-editor-token-of-length", "a-guest-token-of-length"
LABEL = {"id": "one", "text": "<b>é</b>", "vertices": [1.0, 2.0, 3.0]}


@pytest.fixture(scope="module")
def web(room_map, tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    (folder / "tokens").write_text(f"{EDITOR} annotate\n{GUEST}")
    flags = ["--web", "127.0.0.1:0", "--tokens", str(folder / "tokens"), "--web-host", "AR.example"]
    flags += ["--cors", "https://friend.example", "--max-sessions", "2", "--idle-timeout", "4"]
    with serving(shutil.copytree(room_map, folder / "room"), *flags) as running:
        yield running


@pytest.fixture(scope="module")
def ask(web):
    def asked(path, body=None, token=GUEST, method="POST", **headers):
        with closing(http.client.HTTPConnection(web.port("web"))) as connection:
            content = body if isinstance(body, bytes | None) else json.dumps(body)
            connection.request(method, path, content, {"Authorization": f"Bearer {token}", **headers})
            response = connection.getresponse()
            content = response.read()
        is_json = "json" in response.headers.get("Content-Type", "")
        return response.status, json.loads(content) if is_json else content, response.headers

    return asked


@pytest.fixture(scope="module")
def keyframe(visit):
    camera = {name: getattr(CAMERA, name) for name in ("width", "height", "fx", "fy", "cx", "cy")}
    image = {"jpeg": base64.b64encode((visit / "rgb/000000.jpg").read_bytes()).decode(), "camera": camera}
    return {
        "keyframeId": "1",
        "image": image,
        "poses": [{"keyframeId": 1, "localFromCamera": {"rotation": {"w": 1}}}],
    }


def test_a_session_belongs_to_its_token_and_ends_with_an_error(ask, keyframe):
    track = f"/v1/sessions/{ask('/v1/sessions')[1]['handle']}/track"
    assert [ask(track, keyframe, token)[0] for token in (EDITOR, "none")] == [410, 401]
    status, answer, _ = ask(track, keyframe)
    assert status == 200 and len(answer["anchors"]["sigmas"]) > 100
    place = answer["fix"]["worldFromCamera"]["translation"]
    assert list(place.values()) == pytest.approx([-1.0, -1.3, 1.4], abs=0.02)
    assert [ask(track, keyframe)[0] for _ in range(2)] == [400, 410]
    assert ask("/v1/localize", {"image": keyframe["image"]})[1]["fix"]["inliers"] > 100


def test_handles_count_against_the_limit_of_grpc_until_they_are_closed_or_expire(ask, web):
    with grpc.insecure_channel(web.address, [("grpc.enable_http_proxy", 0)]) as channel:
        grpc.channel_ready_future(channel).result()
        first, second = (ask("/v1/sessions")[1]["handle"] for _ in range(2))
        assert ask("/v1/sessions")[0] == 429
        stream = LocalizationStub(channel).Track(iter([]), metadata=[("authorization", f"Bearer {GUEST}")])
        assert stream.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert ask(f"/v1/sessions/{first}", method="DELETE")[0] == 204
    third = ask("/v1/sessions")[1]["handle"]
    fourth = eventually(lambda: ask("/v1/sessions")[1].get("handle"))
    assert ask(f"/v1/sessions/{second}", method="DELETE")[0] == 410
    for handle in (third, fourth):
        ask(f"/v1/sessions/{handle}", method="DELETE")


def test_content_is_added_changed_and_removed_by_a_token_that_may(ask):
    for route, body in (("/v1/annotate", {"annotation": LABEL}), ("/v1/remove-annotation", {"id": "one"})):
        assert ask(route, body)[0] == 403
    before = ask("/v1/describe", {})[1]
    assert "mayAnnotate" not in before and ask("/v1/describe", {}, EDITOR)[1]["mayAnnotate"]
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(ask, "/v1/describe", {"knownRevision": before["revision"]})
        time.sleep(0.3)
        assert not waiting.done()
        assert ask("/v1/annotate", {"annotation": LABEL}, EDITOR)[:2] == (200, LABEL)
        assert waiting.result()[1]["annotations"] == [LABEL]
    moved = LABEL | {"vertices": [4.0, 5.0, 6.0]}
    assert [
        ask("/v1/annotate", {"annotation": moved, "replace": flag}, EDITOR)[0] for flag in (False, True)
    ] == [400, 200]
    assert ask("/v1/describe", {})[1]["annotations"] == [moved]
    assert [ask("/v1/remove-annotation", {"id": "one"}, EDITOR)[0] for _ in range(2)] == [200, 200]
    assert ask("/v1/annotate", {"annotation": moved, "replace": True}, EDITOR)[0] == 400
    assert "annotations" not in ask("/v1/describe", {})[1]


def test_views_come_with_coloured_points(ask):
    described = ask("/v1/describe", {"maxPoints": 500, "maxViews": 10})[1]
    assert 5 <= len(described["views"]) <= 10
    assert 750 < len(described["pointOffsets"]) == len(base64.b64decode(described["pointColours"])) <= 1500


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "ar.example"}, 200),
        ({"Origin": "https://friend.example"}, 200),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_only_its_own_hosts_and_origins_are_answered(ask, headers, status):
    assert ask("/v1/describe", {}, **headers)[0] == ask("/", method="GET", **headers)[0] == status


def test_what_a_phone_downloads_to_start_ar_is_small(ask):
    _, page, headers = ask("/", method="GET")
    modules = re.findall(r"<(.*?)>", headers["Link"])
    assert "tracking/tracker.js" in modules and "map/main.js" not in modules
    names = ["", *modules, *re.findall(r'href="([^"]+\.\w+)"', page.decode())]
    sent = [ask(f"/{name}", method="GET", **{"Accept-Encoding": "gzip"}) for name in names]
    assert {status for status, _, _ in sent} == {200}
    assert sum(len(content) for _, content, _ in sent) < 150_000


def test_the_origins_that_may_call_may_also_import_and_frame(ask):
    headers = ask("/link/api.js", method="GET", Origin="https://friend.example")[2]
    assert headers["Access-Control-Allow-Origin"] == "https://friend.example"
    assert set(headers.get_all("Vary")) == {"Origin", "Accept-Encoding"}
    assert headers["Content-Security-Policy"].endswith("frame-ancestors 'self' https://friend.example")


def test_the_pages_are_self_contained_and_all_that_is_served(ask):
    files = [path for path in (ROOT / "web_client").rglob("*.*") if not path.suffix.startswith(".py")]
    assert not [
        path for path in files if re.search(r"innerHTML|https?://(?!www\.w3\.org)\w", path.read_text())
    ]
    status, page, headers = ask("/map", method="GET", token="none")
    assert status == 200 and page == (ROOT / "web_client/map.html").read_bytes()
    assert "default-src 'none'" in (policy := headers["Content-Security-Policy"]) and "unsafe" not in policy
    assert ask("/map", method="GET", **{"If-None-Match": headers["ETag"]})[0] == 304
    assert {ask(path, method="GET")[0] for path in ("/__init__.py", "/../pyproject.toml", "/ar/")} == {404}


FIELDS = st.sampled_from(
    ["annotation", "vertices", "text", "kind", "image", "jpeg", "camera", "maxViews", "map"]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(FIELDS, inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(FIELDS, JSON, max_size=2) | JSON | st.binary(max_size=9).map(b"{".__add__))
def test_no_body_is_an_internal_error(ask, body):
    for route in ("localize", "describe", "annotate"):
        status, answer, _ = ask(f"/v1/{route}", body, EDITOR)
        assert status in (200, 400, 404, 429) and "\n" not in answer.get("error", "")


def test_a_web_port_beyond_loopback_takes_tls_and_tokens(room_map):
    assert "--insecure" in refusal("serve", room_map, "--listen", "0", "--web", "0.0.0.0:0")
    assert "without --web" in refusal("serve", room_map, "--web-host", "ar.example")
