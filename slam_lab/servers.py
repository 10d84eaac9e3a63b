"""A server in a process of its own, for as long as a block runs."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from slam_core.errors import NetworkError


@dataclass(frozen=True)
class ServerProcess:
    process: subprocess.Popen[str]
    address: str
    banner: str
    """The line in which it named its addresses."""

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
        tempfile.TemporaryFile("w+") as log,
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
            banners = (re.search(r"listening on ([^\s,]+).*", line) for line in process.stdout)
            if not (found := next(filter(None, banners), None)):
                process.wait()
                log.seek(0)
                last_line = log.read().strip().rpartition("\n")[2]
                raise NetworkError(f"the server did not start: {last_line.removeprefix('error: ')}")
            yield ServerProcess(process, found[1], found[0])
        finally:
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
