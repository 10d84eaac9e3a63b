"""Starting Rerun's window on loopback, with no way out to the internet."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from slam_core.errors import AnchorSlamError
from slam_core.runtime.addresses import free_address
from slam_core.runtime.threads import run_only_when_idle

_START_S = 20.0  # How long the viewer may take to open its port.


def open_window() -> str:
    """Start the viewer, which stays open after we end, and return its URL."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise AnchorSlamError(
            "there is no display for the viewer: give --save-view FILE.rrd, and open that elsewhere"
        )
    address = free_address()
    program = shutil.which("rerun", path=Path(sys.executable).parent) or "rerun"
    # It has no flag against its check for updates, so HTTPS is sent to its own port, which refuses it.
    environment = (
        os.environ | dict.fromkeys(("HTTPS_PROXY", "ALL_PROXY"), f"http://{address}") | {"NO_PROXY": ""}
    )
    command = [program, "--bind", address.host, "--port", str(address.port), "--hide-welcome-screen"]
    viewer = subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
    )
    run_only_when_idle(viewer.pid)
    deadline_s = time.monotonic() + _START_S
    while viewer.poll() is None and time.monotonic() < deadline_s:
        with socket.socket() as probe:
            if probe.connect_ex((address.host, address.port)) == 0:
                return f"rerun+http://{address}/proxy"
        time.sleep(0.1)
    viewer.kill()
    raise AnchorSlamError("the Rerun viewer did not start: run `rerun` to see why, or use --save-view")
