"""Headless Firefox, driven through Marionette on loopback. It can reach nothing else."""

import base64
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedRWPair
from pathlib import Path
from typing import Any

from slam_lab.web.page import PATIENCE_S, BrowserError, OpenPage

SMALL_WINDOW = (640, 560)  # Firefox draws in software here, and a larger one takes time from tracking.
_PREFERENCES = {
    "marionette.port": 0,  # Any free one, which Firefox writes into its profile.
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.normandy.enabled": False,
    "app.update.disabledForTesting": True,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "browser.startup.page": 0,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "dom.push.connection.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "toolkit.telemetry.enabled": False,
    "toolkit.telemetry.unified": False,
}
_ENVIRONMENT = {"MOZ_DISABLE_NONLOCAL_CONNECTIONS": "1", "MOZ_CRASHREPORTER_DISABLE": "1"}


class FirefoxPage(OpenPage):
    """The browser's one tab. A message of Marionette's is JSON, after its length and a colon."""

    def __init__(self, stream: BufferedRWPair) -> None:
        self._stream = stream
        self._numbers = itertools.count(1)
        self._read()
        self._call("NewSession", timeouts={"script": round(1000 * PATIENCE_S)})

    def open(self, url: str, size: tuple[int, int]) -> None:
        """Load a page in a window of this size, of which the browser's own bars take a part."""
        self._call("SetWindowRect", width=size[0], height=size[1])
        self._call("Navigate", url=url)

    def run(self, script: str) -> Any:
        """Run statements among the page's own globals."""
        return self._call("ExecuteScript", script=script, args=[])["value"]

    def evaluate(self, expression: str) -> Any:
        text = self.run(f"return Promise.resolve({expression}).then((it) => JSON.stringify(it ?? null))")
        return json.loads(text)

    def click_at(self, x: float, y: float) -> None:
        steps = [
            {"type": "pointerMove", "x": round(x), "y": round(y)},
            {"type": "pointerDown", "button": 0},
            {"type": "pointerUp", "button": 0},
        ]
        self._call("PerformActions", actions=[{"type": "pointer", "id": "mouse", "actions": steps}])

    def screenshot(self) -> bytes:
        return base64.b64decode(self._call("TakeScreenshot", full=False)["value"])

    def _call(self, command: str, **parameters: Any) -> Any:
        message = json.dumps([0, next(self._numbers), f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%b" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._read()
        if error:
            raise BrowserError(f"{command} failed: {error['message']}")
        return result

    def _read(self) -> Any:
        length = b""
        while (digit := self._stream.read(1)).isdigit():
            length += digit
        if not length:
            raise BrowserError("Firefox has closed the connection: check that it starts")
        return json.loads(self._stream.read(int(length)))


def find_firefox() -> str | None:
    return shutil.which("firefox-esr") or shutil.which("firefox")


@contextmanager
def firefox() -> Iterator[FirefoxPage]:
    if not (program := find_firefox()):
        raise BrowserError("Firefox is not on the PATH: install it")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        lines = (f"user_pref({json.dumps(name)}, {json.dumps(to)});\n" for name, to in _PREFERENCES.items())
        Path(profile, "user.js").write_text("".join(lines))
        with subprocess.Popen(
            [program, "--headless", "--marionette", "--no-remote", "--profile", profile],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            env=os.environ | _ENVIRONMENT | {"HOME": profile},
        ) as process:
            try:
                port = _await_port(Path(profile, "MarionetteActivePort"), process)
                with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as connection:
                    yield FirefoxPage(connection.makefile("rwb"))
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _await_port(file: Path, process: subprocess.Popen[bytes]) -> int:
    deadline_s = time.monotonic() + PATIENCE_S
    while not (file.exists() and file.read_text()):
        if process.poll() is not None or time.monotonic() > deadline_s:
            raise BrowserError("Firefox does not answer: check that it starts")
        time.sleep(0.1)
    return int(file.read_text())
