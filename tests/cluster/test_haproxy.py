import os
import re
import socket
import subprocess
import urllib.request

import grpc
import pytest

from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_lab.servers import serving
from tests.support import ROOT, stays_localized_through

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
