"""Calling a server from synchronous code, whether or not the caller has an event loop of its own."""

import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from slam_client.link.stream import run_on_network_thread

_Result = TypeVar("_Result")
_CLEAN_UP_S = 5.0  # The longest wait for interrupted work to run its `finally` blocks.


def wait_on_network_thread(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run `work` to its end. Ctrl-C cancels it, and is raised once it has cleaned up."""
    ended = threading.Event()

    async def run() -> _Result:
        try:
            return await work
        finally:
            ended.set()

    future = run_on_network_thread(run())
    try:
        return future.result()
    finally:
        future.cancel()
        ended.wait(_CLEAN_UP_S)
