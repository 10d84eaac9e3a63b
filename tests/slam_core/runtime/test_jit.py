import os
import subprocess
import sys

from tests.support import ROOT


def test_compiled_code_runs_with_no_writable_cache(tmp_path):
    """Even root cannot make a folder where a file is."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "loop.py").write_text(
        "from slam_core.runtime.jit import compiled\n@compiled\ndef f(x):\n    return x + 1\nprint(f(1))\n"
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__"))
    environment = os.environ | nowhere | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, tmp_path / "loop.py"], env=environment).strip() == b"2"
