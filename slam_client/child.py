"""A child process with a message channel, which cannot be left behind and never blocks tracking.

It is started by module name, so a user's script needs no `__main__` guard. It has a process group
of its own, so Ctrl-C reaches only its parent. And it ends as soon as the parent's socket closes.
"""

from __future__ import annotations

import contextlib
import os
import queue
import socket
import subprocess
import sys
import threading
from multiprocessing.connection import Connection
from typing import Any

from slam_core.errors import AnchorSlamError


class Closed:
    """What a channel delivers when the other end has gone."""


class Channel:
    """Objects both ways over a socket. Threads do the copying, so neither side ever blocks."""

    def __init__(self, descriptor: int, exit_when_closed: bool = False) -> None:
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outbox: queue.Queue[object] = queue.Queue()
        self._connection = Connection(descriptor)
        self._exit_when_closed = exit_when_closed
        for work in (self._read, self._write):
            threading.Thread(target=work, daemon=True).start()

    @staticmethod
    def to_parent() -> Channel:
        return Channel(int(sys.argv[1]), exit_when_closed=True)

    @property
    def backlog(self) -> int:
        return self._outbox.unfinished_tasks

    def send(self, message: object) -> None:
        self._outbox.put(message)

    def flush(self) -> None:
        self._outbox.join()

    def _read(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                self.inbox.put(self._connection.recv())
        if self._exit_when_closed:
            os._exit(0)
        self.inbox.put(Closed())

    def _write(self) -> None:
        while not isinstance(message := self._outbox.get(), Closed):
            with contextlib.suppress(OSError):
                self._connection.send(message)
            self._outbox.task_done()


class Child:
    def __init__(self, module: str, role: str) -> None:
        ours, theirs = socket.socketpair()
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=environment,
                process_group=0,
            )
        self.channel, self._role = Channel(ours.detach()), role

    def receive(self) -> Any:
        """The next message. An error that the child sends is raised here."""
        message = self.channel.inbox.get()
        if isinstance(message, Closed):
            self.channel.inbox.put(message)
            raise AnchorSlamError(
                f"the {self._role} process stopped (status {self._process.wait()}): "
                "check that there is memory to spare"
            )
        if isinstance(message, AnchorSlamError):
            raise message
        return message

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.channel.send(Closed())
