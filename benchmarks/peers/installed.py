"""Finding the command that runs a peer."""

import os
import shlex
import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]


def peer_command(name: str) -> str | None:
    """The runner in the environment that `install.sh` made, or None. NAME_PEER overrides the command."""
    if command := os.environ.get(f"{name.upper()}_PEER"):
        return command
    if not (folder := _ROOT / "cache/peers" / name).joinpath("installed").exists():
        print(f"{name} is left out: `benchmarks/peers/install.sh {name}` installs it", file=sys.stderr)
        return None
    python = str(folder / "bin/python")
    return shlex.join(["env", f"PYTHONPATH={_ROOT}", python, "-m", f"benchmarks.peers.runners.{name}"])
