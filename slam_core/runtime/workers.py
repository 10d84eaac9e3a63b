"""Where independent pieces of work run: on this machine's cores, or on a Ray cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

from slam_core.runtime.threads import core_count, single_threaded_libraries

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Workers(Protocol):
    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        """The results in order. Items are drawn only a few ahead, so they may be large."""


class Threads:
    """`Workers` as one thread a core. The work that we give them releases the interpreter lock."""

    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        pending: deque[Future[_Out]] = deque()
        with ThreadPoolExecutor(core_count(), initializer=single_threaded_libraries) as pool:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * core_count():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


THREADS = Threads()
