"""Joining a Ray cluster that someone else has started, and running work on it."""

from __future__ import annotations

import logging
import os
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from slam_core.errors import MissingExtraError, NetworkError
from slam_core.runtime.addresses import Address
from slam_core.runtime.threads import single_threaded_libraries

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_TASK_TIMEOUT_S = 3600.0  # A task is one image or one cell, and takes minutes at most.


def join_cluster(address: str) -> Any:
    """Join a running cluster, and return the `ray` module. Starting one would send statistics and probes."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    try:
        import ray
    except ImportError:
        raise MissingExtraError("cluster", "--ray") from None
    head = Address.parse(address)
    try:
        socket.create_connection((head.host, head.port), timeout=5).close()  # Ray would retry for minutes.
        ray.init(str(head), namespace="anchorslam", logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError):
        raise NetworkError(
            f"cannot join a Ray cluster at {head}: run this on one of its nodes, and give its head's address"
        ) from None
    return ray


class RayWorkers:
    """`Workers` on a Ray cluster."""

    def __init__(self, address: str) -> None:
        self._ray = join_cluster(address)

    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        task = self._ray.remote(_apply)
        pending = deque[Any]()
        ahead = 2 * int(self._ray.cluster_resources().get("CPU", 1))
        for item in items:
            pending.append(task.remote(function, item))
            if len(pending) > ahead:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def _result(self, task: Any) -> Any:
        """A task's result. Ray has already tried it again on another node if its process died."""
        try:
            return self._ray.get(task, timeout=_TASK_TIMEOUT_S)
        except self._ray.exceptions.RayTaskError as error:
            raise error.cause from error
        except self._ray.exceptions.RayError as error:
            raise NetworkError(
                f"the Ray cluster did not finish a task ({type(error).__name__}): "
                "check that its nodes are up and have memory to spare"
            ) from None


def _apply(function: Callable[[_In], _Out], item: _In) -> _Out:
    single_threaded_libraries()
    return function(item)
