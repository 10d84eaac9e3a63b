"""What test_ray.py runs inside its namespaces."""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from slam_core.maps.store import MapStore
from slam_lab.servers import serving
from tests.support import COMMAND, eventually, stays_localized_through

RAY = Path(sys.executable).with_name("ray")
HEAD = "127.0.0.1:6379"


def find_replicas():
    return [
        process
        for process in psutil.process_iter(["cmdline"])
        if "ServeReplica" in " ".join(process.info["cmdline"] or ())
    ]


def kill_a_busy_replica():
    replicas = find_replicas()
    assert len(replicas) == 2
    max(replicas, key=lambda process: process.memory_info().rss).kill()


def main(survey, visit, out):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Ray must not reach a network"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run([RAY, "get-auth-token", "--generate"], check=True, capture_output=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        start = [RAY, "start", "--head", "--node-ip-address=127.0.0.1", "--port=6379"]
        start += ["--disable-usage-stats", "--include-dashboard=false", "--num-cpus=2", "--num-gpus=0"]
        subprocess.run([*start, "--object-store-memory=200000000", f"--temp-dir={scratch}"], check=True)
        subprocess.run(
            [
                *COMMAND,
                "map",
                "build",
                survey,
                "--poses",
                survey / "groundtruth.txt",
                "--ray",
                HEAD,
                "--out",
                out,
            ],
            check=True,
        )
        assert MapStore(out).manifest.points > 1000
        with serving(out, "--ray", HEAD) as server:
            stays_localized_through(server.address, visit, kill_a_busy_replica)
            assert find_replicas()
            server.process.kill()
            eventually(lambda: not find_replicas(), 90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
