"""Headless Chromium, driven through the DevTools protocol on a pipe. It can reach nothing but loopback."""

from __future__ import annotations

import base64
import itertools
import json
import os
import select
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from slam_lab.web.page import PATIENCE_S, BrowserError, OpenPage

PHONE, DESKTOP = (390, 844), (1280, 800)
_FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--enable-unsafe-swiftshader",  # WebGL in software. Only our own pages are opened.
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--use-fake-device-for-media-stream",
)


class Browser:
    def __init__(self, commands: IO[bytes], answers: IO[bytes]) -> None:
        self._commands = commands
        self._answers = answers
        self._numbers = itertools.count(1)
        self._unread = b""
        self.faults: list[str] = []
        """Exceptions that pages did not catch, and what the content security policy blocked."""

    def call(self, method: str, session: str | None = None, **parameters: Any) -> Any:
        command = {"id": (number := next(self._numbers)), "method": method, "params": parameters}
        self._commands.write(
            json.dumps(command | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        self._commands.flush()
        while (message := self._next()).get("id") != number:
            event = message.get("params", {})
            if "exceptionDetails" in event or event.get("entry", {}).get("source") in ("security", "worker"):
                self.faults.append(json.dumps(event))
        if "error" in message:
            raise BrowserError(f"{method} failed: {message['error']}")
        return message["result"]

    def open(self, url: str, size: tuple[int, int] = PHONE, scripts: Sequence[str] = ()) -> Page:
        """Load a page in a window of its own. The scripts run before any of the page's."""
        target = self.call("Target.createTarget", url="about:blank", newWindow=True)["targetId"]
        session = self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        page = Page(self, target, session)
        for domain in ("Page", "Runtime", "Log"):
            page.call(f"{domain}.enable")
        page.resize(size)
        for source in scripts:
            page.call("Page.addScriptToEvaluateOnNewDocument", source=source)
        page.call("Page.navigate", url=url)
        page.until("location.href !== 'about:blank' && document.readyState === 'complete'")
        return page

    def allow_camera(self, allowed: bool = True) -> None:
        setting = "granted" if allowed else "denied"
        self.call("Browser.setPermission", permission={"name": "camera"}, setting=setting)

    def _next(self) -> Any:
        while b"\0" not in self._unread:
            ready = select.select([self._answers], [], [], PATIENCE_S)[0]
            if not (ready and (chunk := os.read(self._answers.fileno(), 2**20))):
                raise BrowserError("Chromium does not answer: check that it starts")
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)


@dataclass(frozen=True)
class Page(OpenPage):
    browser: Browser
    target: str
    session: str = field(repr=False)

    def call(self, method: str, **parameters: Any) -> Any:
        return self.browser.call(method, self.session, **parameters)

    def evaluate(self, expression: str) -> Any:
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        if "exceptionDetails" in answer:
            raise BrowserError(f"{expression} failed: {answer['result'].get('description')}")
        return answer["result"].get("value")

    def click_at(self, x: float, y: float) -> None:
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def screenshot(self) -> bytes:
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    @property
    def faults(self) -> list[str]:
        return self.browser.faults

    def resize(self, size: tuple[int, int]) -> None:
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)

    def close(self) -> None:
        self.browser.call("Target.closeTarget", targetId=self.target)


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium(camera: Path | None = None, *flags: str) -> Iterator[Browser]:
    """A browser whose camera plays this y4m file over and over, or else a test pattern."""
    if not (program := find_chromium()):
        raise BrowserError("Chromium is not on the PATH: install it")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        own = [f"--user-data-dir={profile}"]
        own += [f"--use-file-for-fake-video-capture={camera}"] * (camera is not None)
        own += ["--no-sandbox"] * (os.geteuid() == 0)
        # Chromium reads descriptor 3 and writes 4, and quits when they close.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", program, *_FLAGS, *own, *flags]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as process:
            assert process.stdin and process.stdout
            try:
                yield Browser(process.stdin, process.stdout)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
