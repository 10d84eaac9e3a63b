"""anchorslam: a self-hosted visual positioning system. docs/api.md lists what is public.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from anchorslam.api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    if name == "__all__" or not (name.startswith("_") or name in ("api", "cli", "commands", "terminal")):
        api = import_module("anchorslam.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'anchorslam' has no attribute {name!r}")
