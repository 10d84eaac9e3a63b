import os
import re
import socket
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from loc_server.service.access.certificates import Certificate
from slam_core.runtime.addresses import free_address
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import (
    LocalizationServicer,
    LocalizationStub,
    add_LocalizationServicer_to_server,
)
from slam_lab.servers import serving
from tests.support import ROOT, eventually, stays_localized_through

pytestmark = pytest.mark.cluster
METRICS = ("--metrics", "127.0.0.1:0")


def has_a_session(server):
    address = re.search(r"metrics on (\S+),", server.banner)[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}") as page:
        return "anchorslam_sessions 1.0" in page.read().decode()


def test_a_session_moves_to_the_other_server_when_its_own_dies(room_map, visit):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        front = f"127.0.0.1:{probe.getsockname()[1]}"
    with serving(room_map, *METRICS) as first, serving(room_map, *METRICS) as second:

        def kill_its_server():
            (own,) = filter(has_a_session, (first, second))
            own.process.kill()

        addresses = {"FRONT": front, "FIRST": first.address, "SECOND": second.address}
        with subprocess.Popen(
            ["haproxy", "-f", ROOT / "deploy/haproxy.cfg"], env=os.environ | addresses
        ) as proxy:
            try:
                with grpc.insecure_channel(front, [("grpc.enable_http_proxy", 0)]) as channel:
                    LocalizationStub(channel).Describe(pb.DescribeRequest(), timeout=30, wait_for_ready=True)
                stays_localized_through(front, visit, kill_its_server)
            finally:
                proxy.terminate()


class Named(LocalizationServicer):
    def __init__(self, name):
        self.name = name

    def Describe(self, request, context):
        return pb.Description(map=self.name)


@pytest.mark.parametrize("tls", [False, True], ids=["cleartext", "tls"])
def test_a_server_that_reports_not_serving_gets_no_calls(tmp_path, tls):
    made = Certificate.self_signed(["127.0.0.1", "vps.test"])
    certificate, key = made.chain, made.key
    (tmp_path / "cert.pem").write_bytes(certificate)
    (tmp_path / "front.pem").write_bytes(certificate + key)
    settings, checks, direct = {"FRONT": str(free_address())}, {}, [("grpc.enable_http_proxy", 0)]
    if tls:
        settings |= {"FRONT_PEM": tmp_path / "front.pem", "SERVERS_CA": tmp_path / "cert.pem"}
        settings |= {"SERVERS_NAME": "vps.test"}
    with ExitStack() as stack:
        for name in ("FIRST", "SECOND"):
            server, checks[name] = grpc.server(ThreadPoolExecutor(2)), health.HealthServicer()
            add_LocalizationServicer_to_server(Named(name), server)
            health_pb2_grpc.add_HealthServicer_to_server(checks[name], server)
            port = (
                server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, certificate)]))
                if tls
                else server.add_insecure_port("127.0.0.1:0")
            )
            settings[name] = f"127.0.0.1:{port}"
            server.start()
            stack.callback(server.stop, 0)
        command = ["haproxy", "-f", ROOT / "deploy/haproxy.cfg"]
        stack.callback(stack.enter_context(subprocess.Popen(command, env=os.environ | settings)).terminate)
        channel = stack.enter_context(
            grpc.secure_channel(settings["FRONT"], grpc.ssl_channel_credentials(certificate), direct)
            if tls
            else grpc.insecure_channel(settings["FRONT"], direct)
        )

        def reached():
            describe = LocalizationStub(channel).Describe
            return {describe(pb.DescribeRequest(), timeout=30, wait_for_ready=True).map for _ in range(8)}

        eventually(lambda: reached() == {"FIRST", "SECOND"})
        checks["FIRST"].set("", health_pb2.HealthCheckResponse.NOT_SERVING)
        eventually(lambda: reached() == {"SECOND"})
        checks["FIRST"].set("", health_pb2.HealthCheckResponse.SERVING)
        eventually(lambda: reached() == {"FIRST", "SECOND"})
