"""The processes that write maps. The server never imports the builder, so it starts them by name."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import IO

from loc_server.service.access.policy import TOKENS_VARIABLE
from loc_server.service.statuses import UnavailableError
from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.runtime.children import module_command, module_path

_NICENESS = 10  # Sessions get nine tenths of a core that they share with a build, and the build still ends.
_SCALE_TIMEOUT_S = 100.0  # The page waits for 120 s.


def start(command: list[str], log: IO[bytes] | int) -> subprocess.Popen[bytes]:
    """Start a process below the priority of sessions.

    It gets a process group, so that Ctrl-C reaches only the server. A session of its own would undo the
    priority, since Linux shares the processor among sessions first.
    """
    environment = {name: value for name, value in os.environ.items() if name != TOKENS_VARIABLE}
    pipe = subprocess.PIPE
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=log, env=environment | module_path(), process_group=0
    )
    with suppress(ProcessLookupError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
    return process


def kill(process: subprocess.Popen[bytes]) -> None:
    """Kill the process and what it has started."""
    if process.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def reap_orphans(process: subprocess.Popen[bytes]) -> None:
    """Wait for the children of a process that has ended. The server adopts them, as it does its workers."""
    with suppress(ChildProcessError):
        while True:
            os.waitpid(-process.pid, 0)


def scale_map(folder: Path, frame_id: str, points: Floats, metres: float) -> None:
    """Run `map scale`, so that two points of that frame are so many metres apart."""
    ends = (",".join(map(repr, point)) for point in points.tolist())
    arguments = ["map", "scale", folder.resolve(), "--points", *ends, metres, "--frame-id", frame_id]
    with start(module_command("anchorslam", *arguments), subprocess.PIPE) as process:
        try:
            printed = process.communicate(timeout=_SCALE_TIMEOUT_S)[1].decode(errors="replace")
        except subprocess.TimeoutExpired:
            kill(process)
            raise UnavailableError(
                "scaling took too long: run `anchorslam map scale` on the server"
            ) from None
    if process.returncode:
        last_line = printed.strip().rpartition("\n")[2]
        if not last_line.startswith("error: "):
            raise RuntimeError(f"map scale ended with code {process.returncode}: {printed}")
        raise InputError(last_line.removeprefix("error: ").replace(f" {folder.resolve()}", ""))
