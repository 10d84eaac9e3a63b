"""A real Ray cluster, in namespaces of its own: it has no network but loopback, and dies with the test."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.cluster
UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def test_building_and_serving_on_ray_through_the_death_of_a_replica(survey, visit, tmp_path):
    if subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("needs Linux user and network namespaces")
    # Where Ray finds this file, it takes the cloud's name from it and does not probe for one.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"HOME": str(tmp_path), "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "token"}
    command = [*UNSHARE, sys.executable, "-m", "tests.cluster.on_ray", survey, visit, tmp_path / "map"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
