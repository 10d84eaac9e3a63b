import subprocess
import sys

import pytest

import anchorslam


def test_every_public_name_resolves_and_no_other():
    assert all(getattr(anchorslam, name).__name__ == name for name in anchorslam.__all__)
    assert set(anchorslam.__all__) < set(dir(anchorslam))
    with pytest.raises(AttributeError, match="no attribute 'MapBuilder'"):
        anchorslam.MapBuilder  # noqa: B018


def test_a_name_loads_only_what_it_needs():
    script = """
import sys, anchorslam
assert "numpy" not in sys.modules
from anchorslam import Locator
from anchorslam.api import Session
assert not {"faiss", "pycolmap", "matplotlib"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
