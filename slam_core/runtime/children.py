"""Running one of our modules in a child process that does not outlive its parent."""

import os
import sys
import threading
from contextlib import suppress


def module_command(module: str, *arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def module_path() -> dict[str, str]:
    """The environment variable with which the child imports the same source as this process."""
    return {"PYTHONPATH": os.pathsep.join(sys.path)}


def exit_with_parent() -> None:
    """End this process at once when its standard input closes, which a killed parent's pipe does too."""

    def wait() -> None:
        with suppress(OSError):
            while os.read(0, 4096):
                pass
        os._exit(1)

    threading.Thread(target=wait, name="parent", daemon=True).start()
