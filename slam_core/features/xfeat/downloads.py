"""Fetching a file over HTTP, or a wheel through pip, within a time limit.

The errors give only the cause. The caller adds the address and the remedy.
"""

import importlib.util
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from http.client import HTTPException, IncompleteRead
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

from slam_core.errors import NetworkError

STALL_TIMEOUT_S = 15.0  # With no byte received.
TOTAL_TIMEOUT_S = 600.0  # Enough for 6 MB at 100 kbit/s.


def download_file(url: str, max_bytes: int) -> bytes:
    """The body at `url`, after any redirects. The proxy settings in the environment apply."""
    deadline_s = time.monotonic() + TOTAL_TIMEOUT_S
    content = bytearray()
    try:
        with urlopen(url, timeout=STALL_TIMEOUT_S) as response:
            while chunk := response.read1():
                content += chunk
                if len(content) > max_bytes:
                    raise NetworkError(f"the file is larger than {max_bytes} bytes")
                if time.monotonic() > deadline_s:
                    raise NetworkError(f"the download was not finished after {TOTAL_TIMEOUT_S:g} s")
            if response.length:  # The bytes that Content-Length promised, and that did not come.
                raise IncompleteRead(b"")
    except HTTPError as error:
        raise NetworkError(f"the server answered with status {error.code}") from None
    except IncompleteRead:
        raise NetworkError(f"the download was cut short after {len(content)} bytes") from None
    except (OSError, HTTPException) as error:
        cause = error.reason if isinstance(error, URLError) else error
        raise NetworkError(f"the connection failed ({' '.join(str(cause).split())})") from None
    return bytes(content)


def download_wheel(requirement: str) -> bytes:
    """A wheel from the index in the user's pip settings. Nothing of it is installed or run."""
    flags = ["--no-deps", "--only-binary", ":all:", "--disable-pip-version-check", "--no-input", "--quiet"]
    with tempfile.TemporaryDirectory() as folder:
        command = [*_pip(), "download", *flags, "--dest", folder, requirement]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=TOTAL_TIMEOUT_S)
        except (subprocess.TimeoutExpired, OSError) as error:
            raise NetworkError(f"pip did not run to its end ({type(error).__name__})") from None
        if done.returncode or not (wheels := list(Path(folder).glob("*.whl"))):
            last_line = (done.stderr.strip().splitlines() or ["no wheel came"])[-1]
            raise NetworkError(f"pip could not download it ({last_line[:160]})")
        return wheels[0].read_bytes()


def _pip() -> list[str]:
    """A command that runs pip. The environments that uv and pipx make have none of their own."""
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    for bundled in Path(sysconfig.get_path("stdlib")).glob("ensurepip/_bundled/pip-*.whl"):
        return [sys.executable, str(bundled / "pip")]  # Python runs it from inside the archive.
    if on_path := shutil.which("pip3") or shutil.which("pip"):
        return [on_path]
    raise NetworkError("there is no pip in this environment or on the PATH")
