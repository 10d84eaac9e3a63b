"""The server's child processes on Linux: a fork server, and the workers that it forks.

The front process cannot safely fork once gRPC has started its threads. The fork server has no threads and
runs no requests. It loads the maps, so its workers are ready in milliseconds and share their memory.

A worker is started by a double fork, and the front adopts it. So the front alone kills and reaps them,
they survive the fork server's death, and the kernel kills them when the front dies.
"""

from __future__ import annotations

import ctypes
import gc
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from loc_server.service.work.workers import InThread, Job
from loc_server.settings import SearchSettings
from slam_core.errors import AnchorSlamError
from slam_core.runtime.threads import single_threaded_libraries

_PR_SET_PDEATHSIG = 1  # From <linux/prctl.h>.
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)  # Children block these: the front needs them while it drains.


class ChildLostError(AnchorSlamError):
    """A child died, or did not answer in time. It has been killed."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(
            "a process of the server gave no answer in time: check the machine's load"
            if isinstance(cause, TimeoutError)
            else "a process of the server died: check that there is memory to spare"
        )
        self.before_reading = isinstance(cause, ConnectionError)
        """Whether it died with the request unread. Linux then reports EPIPE or ECONNRESET, and not EOF."""


class Child:
    """The front's end of a child process, which answers one request at a time."""

    def __init__(self, pid: int, connection: socket.socket) -> None:
        self.pid = pid
        self._connection = connection
        self._reaping = threading.Lock()  # Once the child is reaped, its pid may be another process's.
        self._exit_code: int | None = None

    def ask(self, request: object, timeout_s: float, descriptor: int | None = None) -> Any:
        """Send a request, and return the child's result or raise its error."""
        message = pickle.dumps(request)
        try:
            self._connection.settimeout(timeout_s)
            socket.send_fds(self._connection, [b"\0"], [] if descriptor is None else [descriptor])
            self._connection.sendall(message)
            outcome = _receive(self._connection)
        except Exception as error:
            self.kill()
            raise ChildLostError(error) from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def kill(self) -> None:
        with self._reaping:
            if self._exit_code is None:
                os.kill(self.pid, signal.SIGKILL)

    def poll(self) -> int | None:
        """Reap the child if it has ended. Returns its exit code, which is negative for a signal, or None."""
        with self._reaping:
            if self._exit_code is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
                self._exit_code = os.waitstatus_to_exitcode(ended[1])
            return self._exit_code

    def __del__(self) -> None:
        self._connection.close()  # Not on reaping, when another thread may still be reading.


def adopt_orphans(enabled: bool) -> None:
    """Make this process the parent of those of its descendants whose own parent ends."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, int(enabled), 0, 0, 0)


def start_fork_server(settings: SearchSettings) -> Child:
    """Start a fork server with no maps, which dies with the calling thread.

    While this process has a single thread, the fork server is a fork of it and shares its libraries. Later
    that is unsafe, so it is a new interpreter, which takes seconds to import them.
    """
    ours, theirs = socket.socketpair()
    with theirs:
        ours.sendall(pickle.dumps((os.getpid(), settings)))
        if len(list(Path("/proc/self/task").iterdir())) > 1:
            pid = os.posix_spawn(
                sys.executable,
                [sys.executable, "-P", "-m", __name__],
                os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                file_actions=[(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0)],
                setsigmask=_STOP_SIGNALS,
            )
        else:
            gc.freeze()  # Otherwise the collector would write to, and so copy, every shared page of objects.
            if (pid := os.fork()) == 0:
                ours.close()
                _run_and_exit(partial(_serve_forks, theirs))
    return Child(pid, ours)


def fork_worker(fork_server: Child, timeout_s: float) -> Child:
    """Have the fork server start a worker with the maps that it now holds."""
    ours, theirs = socket.socketpair()
    with theirs:
        return Child(fork_server.ask(None, timeout_s, theirs.fileno()), ours)


def _serve_forks(connection: socket.socket) -> None:
    """The fork server. A request is a socket to fork a worker for, or a map to load or unload."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    with connection.makefile("rb", buffering=0) as unbuffered:  # The first request may follow at once.
        front, settings = pickle.load(unbuffered)
    _die_with_parent(front)
    single_threaded_libraries()
    maps = InThread(settings)

    def load(name: str, folder: Path | None, version: str) -> str | None:
        limitation = None
        if folder:
            limitation = maps.load_version(name, folder, version)
        else:
            maps.unload(name)
        for thread in threading.enumerate():  # One that fetches a cell may hold a lock that workers need.
            if not (thread.daemon or thread is threading.main_thread()):
                thread.join()
        gc.collect()  # Frees the map that was replaced.
        return limitation

    def run(name: str, job: Job[object]) -> object:
        return maps.run(name, job)[0]

    def fork(descriptor: int) -> int:
        with socket.socket(fileno=descriptor) as to_front:
            return _fork_orphan(front, connection, partial(_answer_requests, to_front, run))

    _answer_requests(connection, load, fork)


def _fork_orphan(front: int, inherited: socket.socket, main: Callable[[], None]) -> int:
    """Run `main` in a grandchild, and return its pid once the front has adopted it."""
    reading, writing = os.pipe()

    def child() -> None:
        inherited.close()
        gc.freeze()
        parent = os.getpid()
        if pid := os.fork():
            os.write(writing, str(pid).encode())
            return
        os.close(writing)
        while os.getppid() == parent:
            time.sleep(0.001)
        _die_with_parent(front)
        main()

    with os.fdopen(reading, "rb") as report:
        try:
            if (pid := os.fork()) == 0:
                report.close()
                _run_and_exit(child)
        finally:
            os.close(writing)
        os.waitpid(pid, 0)
        return int(report.read())


def _answer_requests(
    connection: socket.socket, handle: Callable[..., object], take: Callable[[int], object] | None = None
) -> None:
    """Answer `Child.ask` until the front hangs up: by `take` if it sent a descriptor, else by `handle`."""
    with suppress(EOFError, ConnectionError):
        while True:
            descriptors = socket.recv_fds(connection, 1, 1)[1]
            request = _receive(connection)
            try:
                answer = pickle.dumps(take(*descriptors) if take and descriptors else handle(*request))
            except (AnchorSlamError, OSError) as error:
                answer = pickle.dumps(error)
            except Exception:  # Others need not pickle, and the front logs their traceback.
                answer = pickle.dumps(RuntimeError(traceback.format_exc()))
            connection.sendall(answer)


def _receive(connection: socket.socket) -> Any:
    with connection.makefile("rb") as stream:
        return pickle.load(stream)


def _die_with_parent(parent: int) -> None:
    """Have the kernel kill this process when its parent dies, even if it is busy or stopped."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != parent:  # It has died already.
        os._exit(0)


def _run_and_exit(main: Callable[[], None]) -> NoReturn:
    """Run a forked process, which must never return into its parent's code."""
    try:
        main()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve_forks(socket.socket(fileno=0))
