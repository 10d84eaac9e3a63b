"""A server in a process of its own, for as long as a block runs."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from slam_core.errors import NetworkError

_START_TIMEOUT_S = 900.0  # The very first start compiles inner loops.
_STOP_TIMEOUT_S = 15.0  # The server gives its requests 10 s to finish.


@dataclass(frozen=True)
class ServerProcess:
    process: subprocess.Popen[str]
    address: str
    banner: str
    """The line in which it named its addresses."""
    log: Callable[[], str]
    """Gives what it has written to standard error so far."""

    def port(self, name: str) -> str:
        """The address of "http", "metrics" or "web"."""
        return self.banner.partition(f"{name} on ")[2].partition(",")[0]


@contextmanager
def serving(
    map_folder: Path, *flags: str, listen: str = "127.0.0.1:0", tree: Path | None = None
) -> Iterator[ServerProcess]:
    """Run `anchorslam serve`, from this source or another `tree`. It cannot outlive us if we are killed."""
    arguments = ["serve", str(map_folder.resolve()), "--listen", listen, "--stop-with-stdin", *flags]
    environment = {name: value for name, value in os.environ.items() if name != "ANCHORSLAM_TOKENS"}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "anchorslam", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,
            env=environment | {"PYTHONPATH": str(tree) if tree else os.pathsep.join(sys.path)},
        ) as process,
    ):
        try:
            assert process.stdout is not None
            (watchdog := threading.Timer(_START_TIMEOUT_S, process.kill)).start()
            try:
                banners = (re.search(r"listening on ([^\s,]+).*", line) for line in process.stdout)
                found = next(filter(None, banners), None)
            finally:
                watchdog.cancel()
            if not found:
                process.wait()
                last_line = _read(log).strip().rpartition("\n")[2].removeprefix("error: ")
                raise NetworkError(f"the server did not start: {last_line or 'it was killed, or timed out'}")
            yield ServerProcess(process, found[1], found[0], partial(_read, log))
        finally:
            process.terminate()
            try:
                process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _read(log: IO[bytes]) -> str:
    """Read without moving the file's offset, which the server shares."""
    return os.pread(log.fileno(), os.fstat(log.fileno()).st_size, 0).decode(errors="replace")
