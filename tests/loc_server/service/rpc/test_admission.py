"""Callers without a token, however many, leave room for those with one."""

import base64
import http.client
import json
import queue
import re
import socket
from contextlib import ExitStack, closing

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from loc_server.service.access.lobby import ANONYMOUS_LIMIT
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_lab.servers import serving
from tests.support import eventually

TOKEN = "a-token-of-enough-length"
BEARER = {"authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def small_server(utm_map, tmp_path_factory):
    (tokens := tmp_path_factory.mktemp("tokens") / "tokens").write_text(TOKEN)
    ports = ["--http", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]
    limits = ["--max-sessions", "1", "--max-queue", "1", "--max-rate", "0.001"]
    with serving(utm_map, "--tokens", str(tokens), *ports, *limits) as running:
        yield running


@pytest.fixture
def channel(small_server):
    with grpc.insecure_channel(small_server.address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


def address_of(server, name):
    host, port = re.search(rf"{name} on (\S+):(\d+),", server.banner).groups()
    return host, int(port)


def ask(connection, method, path, body=None, headers=BEARER):
    connection.request(method, path, body, headers)
    (response := connection.getresponse()).read()
    return response


def test_watchers_without_a_token_displace_only_each_other(channel):
    health, asked = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
    next(own := health.Watch(asked, metadata=BEARER.items()))
    watches = []
    for _ in range(ANONYMOUS_LIMIT + 10):
        watches.append(health.Watch(asked))
        next(watches[-1])
    assert watches[0].code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert LocalizationStub(channel).Describe(pb.DescribeRequest(), metadata=BEARER.items()).metric
    assert health.Check(asked).status == health_pb2.HealthCheckResponse.SERVING
    assert own.is_active() and watches[-1].is_active()


def test_a_call_without_a_token_is_refused_before_its_message_and_one_with_is_counted(channel):
    describe, silence = channel.stream_unary("/anchorslam.v1.Localization/Describe"), queue.SimpleQueue()

    def silent_calls(metadata):
        return [describe.future(iter(silence.get, None), metadata=metadata) for _ in range(21)]

    def describes():
        call = LocalizationStub(channel).Describe.future(pb.DescribeRequest(), metadata=BEARER.items())
        return call.code() == grpc.StatusCode.OK

    try:
        assert {call.code() for call in silent_calls(())} == {grpc.StatusCode.UNAUTHENTICATED}
        calls = silent_calls(BEARER.items())
        assert eventually(lambda: [c for c in calls if c.done()])[0].code().name == "RESOURCE_EXHAUSTED"
        for call in calls:
            call.cancel()
        eventually(describes)
    finally:
        for _ in range(42):
            silence.put(None)


@pytest.mark.parametrize(("port", "path"), [("http", "/geopose"), ("metrics", "/metrics")])
def test_silent_connections_are_bounded_and_keep_nobody_out(small_server, port, path):
    address = address_of(small_server, port)
    with ExitStack() as stack:
        known = stack.enter_context(closing(http.client.HTTPConnection(*address_of(small_server, "http"))))
        assert ask(known, "POST", "/geopose", b"{}").status == 400
        silent = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(300)]
        assert silent[0].recv(1) == b""
        assert ask(known, "GET", "/geopose").status == 200
        assert (
            ask(stack.enter_context(closing(http.client.HTTPConnection(*address))), "GET", path).status == 200
        )


def test_http_says_how_to_authenticate_and_when_to_slow_down(small_server, visit):
    picture = base64.b64encode((visit / "rgb/000000.jpg").read_bytes()).decode()
    body = json.dumps(
        {"id": "a", "timestamp": 0, "sensorReadings": {"cameraReadings": [{"imageBytes": picture}]}}
    )
    with closing(http.client.HTTPConnection(*address_of(small_server, "http"))) as connection:
        refused = ask(connection, "POST", "/geopose", b"{}", {})
        assert refused.status == 401 and refused.headers["WWW-Authenticate"].startswith("Bearer")
        first, second = (ask(connection, "POST", "/geopose", body) for _ in range(2))
        assert (first.status, second.status, second.headers["Retry-After"]) == (200, 429, "1")
