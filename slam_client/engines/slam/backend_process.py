"""The backend in a process of its own. As a thread it would keep the interpreter lock from the tracker."""

import contextlib
import queue
import time
from dataclasses import replace

from slam_client.child import Channel, Child
from slam_client.engines.interface import Setup
from slam_client.engines.slam.backend import Backend, Update
from slam_client.engines.slam.warm_up import warm_up_mapper
from slam_client.sparse_map import NewKeyframe
from slam_core.maps.annotations import Annotation
from slam_core.runtime.threads import single_threaded_libraries

_FINISH, _WAKE = "finish", "wake"


class BackendProcess:
    """Looks like a `Backend`, but `updates` returns at once with whatever is ready."""

    def __init__(self, setup: Setup) -> None:
        self._child = Child(__name__, "mapper")
        self._child.channel.send(setup)

    def await_ready(self) -> None:
        self._child.receive()

    def submit(self, work: NewKeyframe | Annotation) -> None:
        self._child.channel.send(work)

    def updates(self) -> list[Update]:
        return [self._child.receive() for _ in range(self._child.channel.inbox.qsize())]

    def finish(self) -> list[Update]:
        self._child.channel.send(_FINISH)
        updates = [self._child.receive()]
        while not updates[-1].last:
            updates.append(self._child.receive())
        return updates

    def close(self) -> None:
        self._child.close()


def _serve(channel: Channel) -> None:
    single_threaded_libraries()
    setup = channel.inbox.get()
    warm_up_mapper()
    backend = Backend(setup, wake=lambda: channel.inbox.put(_WAKE))
    channel.send("ready")
    cpu_started_s, message = time.process_time(), _WAKE
    while message != _FINISH:
        if isinstance(message, NewKeyframe | Annotation):
            backend.submit(message)
        for update in backend.updates():
            channel.send(update)
        message = _WAKE
        with contextlib.suppress(queue.Empty):
            message = channel.inbox.get(timeout=backend.idle_s())
    (last,) = backend.finish()
    channel.send(replace(last, cpu_s=time.process_time() - cpu_started_s))
    channel.flush()


if __name__ == "__main__":
    _serve(Channel.to_parent())
