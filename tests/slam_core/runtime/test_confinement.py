import subprocess
import sys

import pytest

from slam_core.runtime.confinement import confinement_gap
from tests.support import ROOT

SCRIPT = """
import os, socket, sys
from pathlib import Path
from slam_core.runtime.confinement import confine

own, other = map(Path, sys.argv[1:3])
if sys.argv[3] == "confined":
    confine([own.parent])
for name, attempt in {
    "read": own.read_bytes,
    "write": lambda: own.write_bytes(b"new"),
    "read-other": other.read_bytes,
    "list-other": lambda: os.listdir(other.parent),
    "chmod-other": lambda: other.chmod(0o600),
    "tcp": socket.socket,
    "udp": lambda: socket.socket(type=socket.SOCK_DGRAM),
    "unix": lambda: socket.socket(socket.AF_UNIX),
    "signal": lambda: os.kill(os.getppid(), 0),
}.items():
    try:
        attempt()
        print(name)
    except PermissionError:
        pass
"""


@pytest.mark.skipif(bool(confinement_gap()), reason=str(confinement_gap()))
def test_a_confined_process_can_only_read_its_own_folder(tmp_path):
    files = [tmp_path / "own/file", tmp_path / "file"]
    files[0].parent.mkdir()
    for file in files:
        file.write_text("content")

    def allowed(mode):
        command = [sys.executable, "-c", SCRIPT, *files, mode]
        return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout.split()

    assert len(allowed("free")) == 9
    assert allowed("confined") == ["read"]
