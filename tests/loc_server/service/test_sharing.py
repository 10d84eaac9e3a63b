import http.client
import json
import os
import re
import socket
import ssl
import subprocess
from contextlib import closing

import cv2
import numpy as np
import pytest

from loc_server.service.sharing import local_network_host
from slam_core.errors import NetworkError
from tests.support import COMMAND


def test_share_prints_a_code_that_leads_to_the_page_and_keeps_its_secrets_private(room_map, tmp_path):
    command = [*COMMAND, "share", room_map, "--listen", "127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = os.environ | {"TMPDIR": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)}
    with subprocess.Popen(command, **pipes, text=True, env=environment) as process:
        try:
            printed = ""
            while "fingerprint" not in printed:
                printed += (line := process.stdout.readline())
                assert line, process.stderr.read()
            links = re.findall(r"https://127\.0\.0\.1:(\d+)/\w*#token=(\S+)", printed)
            pem = ssl.get_server_certificate(("127.0.0.1", port := int(links[0][0])))
            rights = []
            for _, token in links:
                trust = ssl.create_default_context(cadata=pem)
                with closing(http.client.HTTPSConnection("127.0.0.1", port, context=trust)) as connection:
                    connection.request("POST", "/v1/describe", "{}", {"Authorization": f"Bearer {token}"})
                    described = json.load(connection.getresponse())
                rights.append((described["metric"], "mayAnnotate" in described))
            with trust.wrap_socket(
                socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1"
            ) as raw:
                raw.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {links[0][1]}\r\n\r\n".encode())
                assert b" 400 " in raw.recv(99)
        finally:
            process.kill()
        log = process.stderr.read()
    assert [path.stat().st_mode & 0o777 for path in tmp_path.rglob("*") if path.is_file()] == [0o600] * 3
    assert rights == [(True, True), (True, True), (True, False)] and links[0][1] not in log
    assert "this machine only" in printed and "not private" in printed
    rows = re.findall(r"\x1b\[97;40m(.*)\x1b", printed)
    light = [[glyph in f"█{half}" for glyph in row] for row in rows for half in "▀▄"]
    code = np.kron(255 * np.array(light, np.uint8), np.ones((8, 8), np.uint8))
    assert cv2.QRCodeDetector().detectAndDecode(code)[0] == f"https://127.0.0.1:{port}/#token={links[0][1]}"


def test_share_prefers_a_real_private_address_and_never_takes_a_public_one():
    others = [("lo", "127.0.0.1"), ("eth1", "203.0.113.7"), ("eth2", "169.254.3.4")]
    assert local_network_host([*others, ("virbr0", "192.168.122.1"), ("wlan0", "10.1.2.3")]) == "10.1.2.3"
    with pytest.raises(NetworkError, match="--listen"):
        local_network_host(others)
