"""The backend in a process of its own. As a thread it would keep the interpreter lock from the tracker."""

import contextlib
import queue
import time
from dataclasses import replace

from slam_client.child import Channel, Child, serve_parent
from slam_client.engines.interface import Setup
from slam_client.engines.slam.backend import Backend, Update
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.engines.slam.warm_up import warm_up_mapper
from slam_client.sparse_map import NewKeyframe
from slam_core.runtime.threads import single_threaded_libraries

# The parent sends keyframes and the first two commands. The child sends updates, and each command's name
# once it is done. The link wakes the child's loop with the last.
_SETTLE, _FINISH, _READY, _WAKE = "settle", "finish", "ready", "wake"
_REPLY_S = 0.5  # Time for the reply to a `settle` that ran until its deadline.


class BackendProcess:
    """Looks like a `Backend`, but `updates` returns at once with whatever is ready."""

    def __init__(self, setup: Setup, settings: SlamEngineSettings) -> None:
        self._child = Child(__name__, "mapper")
        self._child.send((setup, settings))

    def await_ready(self) -> None:
        self._updates_until(_READY)

    def submit(self, keyframe: NewKeyframe) -> None:
        self._child.send(keyframe)

    def updates(self) -> list[Update]:
        return [message for message in self._child.receive_ready() if isinstance(message, Update)]

    def settle(self, deadline_s: float) -> list[Update]:
        self._child.send((_SETTLE, deadline_s))
        return self._updates_until(_SETTLE, deadline_s + _REPLY_S)

    def finish(self) -> list[Update]:
        self._child.send((_FINISH, None))
        return self._updates_until(_FINISH)

    def close(self) -> None:
        self._child.close()

    def _updates_until(self, done: str, deadline_s: float | None = None) -> list[Update]:
        updates = []
        with contextlib.suppress(TimeoutError):
            while (message := self._child.receive(deadline_s)) != done:
                if isinstance(message, Update):
                    updates.append(message)
        return updates


def _serve(channel: Channel) -> None:
    single_threaded_libraries()
    setup, settings = channel.receive()
    warm_up_mapper()
    backend = Backend(setup, settings, wake=lambda: channel.inbox.put(_WAKE))
    channel.send(_READY)
    cpu_started_s = time.process_time()
    while True:
        for update in backend.updates():
            channel.send(update)
        try:
            message = channel.receive(backend.idle_s())
        except queue.Empty:
            continue
        if isinstance(message, NewKeyframe):
            backend.submit(message)
        elif message != _WAKE:
            command, deadline_s = message
            for update in backend.settle(deadline_s) if command == _SETTLE else backend.finish():
                channel.send(replace(update, cpu_s=time.process_time() - cpu_started_s))
            channel.send(command)


if __name__ == "__main__":
    serve_parent(_serve)
