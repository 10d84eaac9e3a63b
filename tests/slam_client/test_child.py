import os
import signal
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest

from slam_client import child
from slam_client.child import Child
from slam_core.errors import AnchorSlamError
from tests.support import eventually

CALLING = """
from slam_client.child import serve_parent

def serve(channel):
    while True:
        function, *arguments = channel.receive()
        channel.send(function(*arguments))

serve_parent(serve)
"""


@pytest.fixture
def worker(tmp_path, monkeypatch):
    """A child that calls what it is sent."""
    (tmp_path / "calling.py").write_text(CALLING)
    monkeypatch.syspath_prepend(tmp_path)
    with closing(Child("calling", "test")) as started:
        started.send((os.getpid,))
        yield started, started.receive()


@pytest.mark.parametrize(
    ("message", "error"),
    [
        ((divmod, 1, 0), "the test process failed: ZeroDivisionError"),
        ((open, os.devnull), "cannot be sent"),
        ((lambda: None,), "cannot be sent"),
        ((os._exit, 3), "ended with status 3"),
        ((signal.raise_signal, signal.SIGKILL), "killed by signal 9"),
        ((signal.raise_signal, signal.SIGSTOP), "was suspended"),
    ],
)
def test_each_failure_is_raised_every_time_and_ends_the_child(worker, monkeypatch, message, error):
    monkeypatch.setattr(child, "_MAX_STOPPED_S", 0.3)
    process, pid = worker
    process.send(message)
    for receive in (process.receive, process.receive_ready):
        with pytest.raises(AnchorSlamError, match=error):
            receive()
    assert not psutil.pid_exists(pid)


def test_a_wait_for_a_stuck_child_is_bounded(worker, monkeypatch):
    process, _ = worker
    process.send((time.sleep, 1000))
    with pytest.raises(TimeoutError):
        process.receive(time.monotonic())
    monkeypatch.setattr(child, "_MAX_SILENT_S", 0.3)
    with pytest.raises(AnchorSlamError, match="has not answered"):
        process.receive()


def test_a_child_ends_with_its_killed_parent_though_a_fork_holds_the_socket(tmp_path):
    (tmp_path / "calling.py").write_text(CALLING)
    script = f"""
import os, sys
sys.path.append({str(tmp_path)!r})
from slam_client.child import Child
worker = Child("calling", "test")
worker.send((os.getpid,))
pid = worker.receive()
if os.fork():
    print(pid, flush=True)
os.read(0, 1)
os._exit(0)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as parent:
        orphan = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        eventually(lambda: not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE)
