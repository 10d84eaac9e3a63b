"""Where a request's work runs: on the thread that asks, or in a worker process.

Much of a keyframe's work holds the interpreter lock, so threads alone cannot fill many cores. Workers are
forked once the maps are loaded and warm, and so share them, and all the libraries, with the front.
"""

from __future__ import annotations

import gc
import os
import queue
import signal
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Protocol, TypeVar, cast

from loc_server.service.maps import Maps, ServedMap
from slam_core.errors import AnchorSlamError, NetworkError

_T = TypeVar("_T")
Job = Callable[[ServedMap], _T]
"""It must pickle, and so must its result."""


class Workers(Protocol):
    def run(self, served: ServedMap, job: Job[_T]) -> _T:
        """Blocks. The scheduler calls this from no more threads than there are workers."""


class InThread:
    def run(self, served: ServedMap, job: Job[_T]) -> _T:
        return job(served)


class Processes:
    def __init__(self, pipes: list[Connection]) -> None:
        self._idle: queue.LifoQueue[Connection | None] = queue.LifoQueue()  # The last used has warm caches.
        for pipe in pipes:
            self._idle.put(pipe)

    def run(self, served: ServedMap, job: Job[_T]) -> _T:
        """A worker that dies costs its request. Its turns are then taken in the front."""
        pipe = self._idle.get()
        try:
            if pipe is None:
                return job(served)
            try:
                pipe.send((served.name, served.generation, job))
                result = pipe.recv()
            except (EOFError, OSError):
                pipe = None
                raise NetworkError(
                    "a worker process has died: restart the server for its full speed"
                ) from None
        finally:
            self._idle.put(pipe)
        if isinstance(result, Exception):
            raise result
        return cast(_T, result)


@contextmanager
def forked_workers(maps: Maps, count: int) -> Iterator[Processes]:
    """Call this before gRPC or any pool has started a thread. If the front is killed, workers end too."""
    pipes, pids = list[Connection](), list[int]()
    gc.freeze()  # Or each worker's collector would write to, and so copy, every page of objects.
    try:
        for _ in range(count):
            ours, theirs = Pipe()
            pipes.append(ours)
            if (pid := os.fork()) == 0:
                try:
                    _work(maps, theirs, pipes)
                finally:
                    os._exit(0)
            pids.append(pid)
            theirs.close()
        yield Processes(pipes)
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _work(maps: Maps, pipe: Connection, inherited: list[Connection]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The front still needs us while it drains.
        signal.signal(number, signal.SIG_IGN)
    for other in inherited:
        other.close()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_outcome(maps, *pipe.recv()))


def _outcome(maps: Maps, name: str, generation: int, job: Job[object]) -> object:
    """The job's result, or its error in a form that pickles."""
    try:
        maps[name].catch_up(generation)
        return job(maps[name])
    except AnchorSlamError as error:
        return error
    except Exception:
        return RuntimeError(traceback.format_exc())
