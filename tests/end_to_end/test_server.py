"""The server over a real channel, with a client that knows only the generated stubs."""

import asyncio
import json
import math
import queue
import re
import shutil
import signal
import subprocess
import urllib.request
from contextlib import contextmanager

import cv2
import grpc
import numpy as np
import psutil
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from hypothesis import given
from hypothesis import strategies as st

from loc_server.service.access.certificates import Certificate
from slam_client.link.stream import ServerError, connect
from slam_core.wire import encode
from slam_core.wire.channels import Server
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.messages import Jpeg, KeyframeRequest
from slam_io.logs.poses import read_trajectory
from slam_lab.servers import serving
from tests.support import CAMERA, COMMAND, cli, eventually, node_examples, refusal, track

TOKEN = "a-token-of-enough-length"
DIRECT = [("grpc.enable_http_proxy", 0)]


@pytest.fixture(scope="module")
def keyframe(visit):
    def made(number=1):
        pose = read_trajectory(visit / "groundtruth.txt").pose(0)
        return encode.keyframe_request(
            KeyframeRequest(
                0, number, 0, Jpeg((visit / "rgb/000000.jpg").read_bytes(), CAMERA), {number: pose}
            ),
            "",
        )

    return made


@contextmanager
def stub_for(address):
    with grpc.insecure_channel(address, DIRECT) as channel:
        yield LocalizationStub(channel)


@contextmanager
def open_session(stub):
    requests = queue.SimpleQueue()
    call = stub.Track(iter(requests.get, None))
    try:
        call.initial_metadata()
        yield lambda request=None: (request and requests.put(request), next(call))[1]
    finally:
        requests.put(None)
        call.cancel()


def failure(call):
    with pytest.raises(grpc.RpcError) as caught:
        call()
    return caught.value.code(), caught.value.details()


def huge(request):
    at = request.image.jpeg.index(b"\xff\xc0") + 5
    request.image.jpeg = request.image.jpeg[:at] + b"\xea\x60\xea\x60" + request.image.jpeg[at + 4 :]


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda r: setattr(r.image, "jpeg", b"text"), StatusCode.INVALID_ARGUMENT, "not a JPEG"),
        (lambda r: setattr(r.image, "jpeg", r.image.jpeg[:3000]), StatusCode.INVALID_ARGUMENT, "cut short"),
        (huge, StatusCode.RESOURCE_EXHAUSTED, "16,000,000 pixels"),
        (lambda r: setattr(r.image, "jpeg", bytes(9 * 2**20)), StatusCode.RESOURCE_EXHAUSTED, "8388608"),
        (lambda r: setattr(r.image.camera, "width", 500), StatusCode.INVALID_ARGUMENT, "480x360"),
        (lambda r: setattr(r.image.camera, "fx", 1e-3), StatusCode.INVALID_ARGUMENT, "focal lengths"),
        (
            lambda r: setattr(r.poses[0].local_from_camera.translation, "x", math.nan),
            StatusCode.INVALID_ARGUMENT,
            "finite",
        ),
        (
            lambda r: setattr(r.poses[0].local_from_camera.rotation, "w", 3),
            StatusCode.INVALID_ARGUMENT,
            "not rigid",
        ),
        (
            lambda r: r.poses.add(keyframe_id=0, local_from_camera=r.poses[0].local_from_camera),
            StatusCode.INVALID_ARGUMENT,
            "0 is unknown",
        ),
        (lambda r: r.poses.append(r.poses[0]), StatusCode.INVALID_ARGUMENT, "repeated"),
        (lambda r: r.poses.extend([r.poses[0]] * 70), StatusCode.RESOURCE_EXHAUSTED, "limit of 64"),
        (lambda r: setattr(r, "position_sigma", math.nan), StatusCode.INVALID_ARGUMENT, "sigmas"),
        (lambda r: setattr(r, "map", "atlantis"), StatusCode.NOT_FOUND, "atlantis"),
    ],
)
def test_a_bad_request_fails_its_own_session_alone(server, keyframe, spoil, code, words):
    spoil(request := keyframe())
    with stub_for(server) as stub, open_session(stub) as bystander, open_session(stub) as ask:
        status, details = failure(lambda: ask(request))
        assert status == code and words in details
        assert bystander(keyframe()).fix.inliers > 100


def test_an_id_is_used_once_and_only_in_its_own_session(server, keyframe):
    borrowing = keyframe(2)
    borrowing.poses.append(keyframe(1).poses[0])
    with stub_for(server) as stub, open_session(stub) as owner, open_session(stub) as other:
        owner(keyframe(1))
        assert "1 is unknown" in failure(lambda: other(borrowing))[1]
        assert "repeated" in failure(lambda: owner(keyframe(1)))[1]


def numeric_fields(message):
    for field, value in message.ListFields():
        if field.message_type:
            for part in value if field.is_repeated else [value]:
                yield from numeric_fields(part)
        elif field.type == field.TYPE_DOUBLE and not field.is_repeated:
            yield message, field.name


@given(
    st.lists(st.tuples(st.integers(0, 99), st.floats() | st.floats(-600, 600)), max_size=3),
    st.lists(st.integers(0, 3000), max_size=2),
    st.lists(st.floats(-50, 50), max_size=9),
)
def test_no_request_is_an_internal_error(server, keyframe, changes, flipped, distortion):
    request = keyframe()
    small = cv2.imencode(".jpg", cv2.imdecode(np.frombuffer(request.image.jpeg, np.uint8), 0)[:120, :160])[
        1
    ].ravel()
    small[flipped] ^= 0xFF
    request.image.CopyFrom(
        pb.Image(
            jpeg=small.tobytes(),
            camera=pb.Camera(width=160, height=120, fx=375, fy=375, cx=80, cy=60, distortion=distortion),
        )
    )
    request.world_from_local.CopyFrom(
        pb.Similarity(scale=1, rotation=pb.Quaternion(w=1), translation=pb.Vector3(x=1e-9))
    )
    request.prior.CopyFrom(
        pb.Prior(position=pb.Vector3(x=1), accuracy_m=1, heading_deg=1, up_in_camera=pb.Vector3(y=-1))
    )
    fields = list(numeric_fields(request))
    for place, value in changes:
        setattr(*fields[place % len(fields)], value)
    with stub_for(server) as stub, open_session(stub) as ask:
        try:
            answer = ask(request)
        except grpc.RpcError as error:
            assert error.code() in (StatusCode.INVALID_ARGUMENT, StatusCode.RESOURCE_EXHAUSTED), (
                error.details()
            )
        else:
            assert answer.HasField("fix") != bool(answer.reason)


def test_one_image_health_and_reflection(server, keyframe):
    with grpc.insecure_channel(server, DIRECT) as channel:
        place = (
            LocalizationStub(channel)
            .Localize(pb.LocalizeRequest(image=keyframe().image))
            .fix.world_from_camera.translation
        )
        assert [place.x, place.y, place.z] == pytest.approx([-1.0, -1.3, 1.4], abs=0.015)
        assert (
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
            == health_pb2.HealthCheckResponse.SERVING
        )
        assert "anchorslam.v1.Localization" in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_limits_are_named_and_counted(room_map, keyframe):
    flags = ["--max-sessions", "1", "--idle-timeout", "1.5", "--max-rate", "0.01", "--metrics", "127.0.0.1:0"]
    with serving(room_map, *flags) as running, stub_for(running.address) as stub:
        with open_session(stub) as first, open_session(stub) as second:
            assert failure(second) == (
                StatusCode.RESOURCE_EXHAUSTED,
                "the server is at its limit of 1 sessions: try again later",
            )
            assert "idle past the limit of 1.5 s" in failure(first)[1]
        with open_session(stub) as hasty:
            hasty(keyframe(1))
            assert "limit of 0.01 a second" in failure(lambda: hasty(keyframe(2)))[1]
        metrics = scrape(running)
    assert (
        'anchorslam_failures_total{status="RESOURCE_EXHAUSTED"} 2.0' in metrics
        and 'outcome="localized"} 1.0' in metrics
    )


def test_named_maps_one_of_which_is_replaced(room_map, keyframe, tmp_path):
    other, request = shutil.copytree(room_map, tmp_path / "other"), keyframe()
    request.map = "second"
    with (
        serving(room_map, f"second={other}") as running,
        stub_for(running.address) as stub,
        open_session(stub) as ask,
    ):
        before = ask(request)
        cli("map", "compress", room_map, "--out", other, "--budget", "200kB", "--selection", "greedy")
        eventually(lambda: stub.Describe(pb.DescribeRequest(map="second")).revision != before.revision)
        request.keyframe_id = request.poses[0].keyframe_id = 2
        assert 20 < ask(request).fix.inliers < before.fix.inliers


def test_sigterm_drains_and_logs_are_json_without_images(room_map, keyframe):
    with subprocess.Popen(
        [*COMMAND, "serve", room_map, "--listen", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        address = re.search(r"listening on (127\.0\.0\.1:\d+)", process.stdout.readline())[1]
        assert "address already in use" in refusal("serve", room_map, "--listen", address)
        with stub_for(address) as stub, open_session(stub) as ask:
            ask(keyframe())
            process.send_signal(signal.SIGTERM)
            assert failure(ask)[0] == StatusCode.UNAVAILABLE
        logs = [json.loads(line) for line in process.stderr]
    assert process.returncode == 0
    assert [(entry["event"], entry.get("localized")) for entry in logs] == [
        ("draining", None),
        ("session closed", 1),
    ]


def scrape(running):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://{running.port('metrics')}/metrics"
    ) as page:
        return page.read().decode()


def metric(running, name):
    return float(re.search(rf"^{name} (.*)", scrape(running), re.M)[1])


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_are_replaced_are_counted_and_end_with_the_server(room_map, keyframe):
    flags = ["--workers", "1", "--metrics", "127.0.0.1:0", "--work-timeout", "6"]
    with serving(room_map, *flags) as running, stub_for(running.address) as stub, open_session(stub) as ask:
        front = psutil.Process(running.process.pid)
        assert ask(keyframe(1)).fix.inliers > 100
        family = [front, *front.children()]
        used_s = sum(sum(process.cpu_times()[:2]) for process in family)
        assert (counted_s := metric(running, "process_cpu_seconds_total")) >= used_s - 0.05
        assert metric(running, "process_resident_memory_bytes") == pytest.approx(
            sum(process.memory_full_info().pss for process in family), rel=0.25
        )

        for child in front.children():
            child.kill()
        eventually(lambda: len(set(front.children()) - set(family)) == 2, 120)
        assert ask(keyframe(2)).fix.inliers > 100
        assert metric(running, "process_cpu_seconds_total") > counted_s
        assert "worker lost" in running.log() and "fork server lost" in running.log()

        # A hung worker costs one keyframe, and the session goes on.
        max(front.children(), key=psutil.Process.create_time).suspend()
        hung = ask(keyframe(3))
        assert hung.refused and "died or hung" in hung.reason and not hung.HasField("fix")
        assert ask(keyframe(4)).fix.inliers > 100

        for child in (children := front.children()):
            child.suspend()  # So that none can end by noticing that its socket has closed.
        running.process.kill()
        eventually(lambda: all(map(has_ended, children)))


def certificate(folder):
    made = Certificate.self_signed(["127.0.0.1"])
    (folder / "cert.pem").write_bytes(made.chain)
    (folder / "key.pem").write_bytes(made.key)
    return ["--tls-cert", str(folder / "cert.pem"), "--tls-key", str(folder / "key.pem")]


def test_tls_and_tokens(room_map, visit, tmp_path, monkeypatch):
    (tmp_path / "token").write_text(TOKEN)
    with serving(room_map, *certificate(tmp_path), "--tokens", str(tmp_path / "token")) as running:
        brief, trust = ["--server", running.address, "--duration", 0.2], ["--tls-ca", tmp_path / "cert.pem"]
        assert (
            track(visit, tmp_path, *brief, *trust, "--token-file", tmp_path / "token", "--network", "wifi")[
                "frames_localized"
            ]
            > 0
        )
        assert "refused the token" in track(visit, tmp_path, *brief, *trust)["reason"]
        assert "whether it needs --tls" in track(visit, tmp_path, *brief)["reason"]

        async def describe():
            async with connect(Server(running.address, tls=True, token=TOKEN)) as connection:
                return await connection.describe()

        monkeypatch.delenv("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", raising=False)
        with pytest.raises(ServerError, match="certificate is trusted"):
            asyncio.run(describe())
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        assert asyncio.run(describe()).frame.metric


def test_listening_beyond_loopback_takes_tls_and_tokens_or_a_flag(room_map, tmp_path):
    for flags in ([], certificate(tmp_path)):
        assert "--insecure" in refusal("serve", room_map, "--listen", "0.0.0.0:0", *flags)


def test_a_client_in_node(server, visit, tmp_path):
    truth = read_trajectory(visit / "groundtruth.txt")

    def entry(row):
        pose = {
            "rotation": dict(zip("xyzw", truth.pose(row).quaternion, strict=True)),
            "translation": dict(zip("xyz", truth.positions[row] / 2, strict=True)),
        }
        return {"path": str(visit / f"rgb/{row:06d}.jpg"), "local_from_camera": pose}

    camera = {name: getattr(CAMERA, name) for name in ("width", "height", "fx", "fy", "cx", "cy")}
    (tmp_path / "keyframes.json").write_text(
        json.dumps({"camera": camera, "keyframes": [entry(0), entry(40), entry(80)]})
    )
    done = subprocess.run(
        ["node", "track.mjs", server, tmp_path / "keyframes.json"],
        cwd=node_examples(),
        capture_output=True,
        text=True,
        check=True,
        timeout=60,
    )
    assert json.loads(done.stdout.splitlines()[-1])["world_from_local"]["scale"] == pytest.approx(2, rel=0.01)
