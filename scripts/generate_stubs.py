"""Write the Python stubs of protos/, or with --check fail if the committed ones differ."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "slam_core/wire/generated"


def generate(into: Path) -> None:
    outputs = [f"--{kind}_out={into}" for kind in ("python", "grpc_python", "mypy")]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PACKAGE}=protos"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [*protoc, *outputs, "protos/localization.proto"]
    subprocess.run(command, cwd=ROOT, check=True, env={**os.environ, "PATH": path})


def check() -> None:
    with tempfile.TemporaryDirectory() as folder:
        generate(Path(folder))
        for fresh in (Path(folder) / PACKAGE).iterdir():
            if fresh.read_bytes() != (ROOT / PACKAGE / fresh.name).read_bytes():
                sys.exit(f"{PACKAGE}/{fresh.name} does not match protos/: run `make stubs`")


if __name__ == "__main__":
    check() if "--check" in sys.argv else generate(ROOT)
