"""A child process with a message channel. It never blocks tracking, and never outlives its parent.

It is started by module name, so a user's script needs no `__main__` guard. It has a process group
of its own, so Ctrl-C reaches only its parent, which can then close it in order.
"""

import contextlib
import os
import queue
import socket
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from slam_core.errors import AnchorSlamError

_POLL_S = 0.25
"""How often a waiting parent looks at its child's state, and a child at its parent's."""
_MAX_STOPPED_S = 5.0
"""How long a child may be suspended, as by SIGSTOP, before that is an error."""
_MAX_SILENT_S = 600.0
"""How long a running child may leave a message unanswered. A first run compiles for a minute."""


class _Closed:
    """What a channel delivers when the other end has gone."""


class Channel:
    """Pickled objects both ways over a socket. Threads do the copying, so neither side ever blocks.

    An object that cannot be pickled or unpickled puts an error in the inbox of the side that failed.
    """

    def __init__(self, descriptor: int, on_closed: Callable[[], object] = lambda: None) -> None:
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outbox: queue.Queue[object] = queue.Queue()
        self._connection = Connection(descriptor)
        self._on_closed = on_closed
        for work in (self._read, self._write):
            threading.Thread(target=work, name="channel", daemon=True).start()

    def send(self, message: object) -> None:
        self._outbox.put(message)

    def flush(self) -> None:
        self._outbox.join()

    def receive(self, timeout_s: float | None = None) -> Any:
        """The next message, or `queue.Empty`. A message that is an error is raised."""
        message = self.inbox.get(timeout=timeout_s)
        if isinstance(message, AnchorSlamError):
            raise message
        return message

    def _read(self) -> None:
        while True:
            try:
                self.inbox.put(self._connection.recv())
            except (EOFError, OSError):
                break
            except Exception as error:
                self.inbox.put(AnchorSlamError(f"a message between processes is unreadable: {error!r}"))
        self._on_closed()
        self.inbox.put(_Closed())

    def _write(self) -> None:
        while not isinstance(message := self._outbox.get(), _Closed):
            try:
                self._connection.send(message)
            except OSError:
                pass  # The other end has gone, which `_read` reports.
            except Exception as error:
                self.inbox.put(AnchorSlamError(f"a message between processes cannot be sent: {error!r}"))
            self._outbox.task_done()


class Child:
    """The parent's handle on a module that calls `serve_parent`, and that answers what it is sent.

    Any failure of the child is raised as an `AnchorSlamError` by this and every later `receive`.
    """

    def __init__(self, module: str, role: str) -> None:
        ours, theirs = socket.socketpair()
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno()), str(os.getpid()), role],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=environment,
                process_group=0,
            )
        self._channel = Channel(ours.detach())
        self._role = role
        self._end = weakref.finalize(self, _end, self._process, self._channel)
        self._failure: AnchorSlamError | None = None
        self._checked_at_s = time.monotonic()
        self._stopped_s = 0.0
        self._silent_s: float | None = None
        """How long an answer has been due. None if none is."""

    def send(self, message: object) -> None:
        self._silent_s = self._silent_s or 0.0
        self._channel.send(message)

    def receive(self, deadline_s: float | None = None) -> Any:
        """Wait for the next message. Raises `TimeoutError` at a deadline on the monotonic clock."""
        self._silent_s = self._silent_s or 0.0
        while not (messages := self._take(_POLL_S)):
            if deadline_s is not None and time.monotonic() > deadline_s:
                raise TimeoutError
        return messages[0]

    def receive_ready(self) -> list[Any]:
        """The messages that have come, without waiting."""
        messages = []
        while taken := self._take(0.0):
            messages += taken
        return messages

    def close(self) -> None:
        self._failure = self._failure or AnchorSlamError(
            f"the {self._role} process was closed: open a new session"
        )
        self._end()

    def _take(self, timeout_s: float) -> list[Any]:
        """One message, or none. A child that has failed is ended."""
        if self._failure:
            raise self._failure
        try:
            with contextlib.suppress(queue.Empty):
                message = self._channel.receive(timeout_s)
                if isinstance(message, _Closed):
                    raise self._exit_error()
                self._silent_s = None
                return [message]
            self._check_health()
        except AnchorSlamError as error:
            self._failure = error
            self._end()
            raise
        return []

    def _check_health(self) -> None:
        now_s = time.monotonic()
        step_s = min(now_s - self._checked_at_s, 1.0)  # A longer gap may be a pause of both processes.
        self._checked_at_s = now_s
        self._stopped_s = self._stopped_s + step_s if _is_stopped(self._process.pid) else 0.0
        if self._stopped_s > _MAX_STOPPED_S:
            raise AnchorSlamError(
                f"the {self._role} process was suspended for over {_MAX_STOPPED_S:.0f} s: "
                "check what sent it SIGSTOP, and start again"
            )
        if self._silent_s is not None:
            self._silent_s += step_s
            if self._silent_s > _MAX_SILENT_S:
                raise AnchorSlamError(
                    f"the {self._role} process has not answered for {_MAX_SILENT_S:.0f} s: "
                    "check that the machine has processor time and memory to spare"
                )

    def _exit_error(self) -> AnchorSlamError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=2.0)
        status = self._process.returncode
        how = f"was killed by signal {-status}" if status and status < 0 else f"ended with status {status}"
        return AnchorSlamError(f"the {self._role} process {how}: check that there is memory to spare")


def serve_parent(serve: Callable[[Channel], object]) -> None:
    """The main function of a child. An exception in `serve` is sent to the parent, and raised there."""
    descriptor, parent_pid, role = sys.argv[1:]
    channel = Channel(int(descriptor), on_closed=lambda: os._exit(0))
    threading.Thread(target=_exit_with_parent, args=[int(parent_pid)], daemon=True).start()
    try:
        serve(channel)
    except AnchorSlamError as error:
        channel.send(AnchorSlamError(str(error)))
    except Exception as error:
        failure = AnchorSlamError(f"the {role} process failed: {' '.join(repr(error).split())}")
        failure.add_note(traceback.format_exc())
        channel.send(failure)
    channel.flush()


def _exit_with_parent(parent_pid: int) -> None:
    """The socket alone does not show the parent's death, since a fork of the parent keeps it open."""
    while os.getppid() == parent_pid:
        time.sleep(_POLL_S)
    os._exit(0)


def _is_stopped(pid: int) -> bool:
    """Whether a signal has suspended a child. False on systems that cannot tell."""
    with contextlib.suppress(AttributeError, ChildProcessError):
        return os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
    return False


def _end(process: subprocess.Popen[bytes], channel: Channel) -> None:
    process.kill()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(timeout=5.0)
    channel.send(_Closed())
