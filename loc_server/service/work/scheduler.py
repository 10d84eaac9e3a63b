"""The queue of requests that wait for a worker.

A session has one request in the server at a time, and they are served in order of arrival, so no
client can crowd out another. An urgent request, one of a new session's first, counts as having come
2 s earlier, and may use the last quarter of the queue, which the others may not.
"""

from __future__ import annotations

import asyncio
import heapq
import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from loc_server.service.statuses import BusyError
from loc_server.service.work.pacing import Timetable
from slam_core.runtime.threads import single_threaded_libraries

_T = TypeVar("_T")

_HEAD_START_S = 2.0
_SHARE_FOR_ALL = 0.75


class Scheduler:
    def __init__(self, workers: int, max_queue: int) -> None:
        self._max_queue = max_queue
        self._pool = ThreadPoolExecutor(workers, "localize", initializer=single_threaded_libraries)
        self._queue: list[tuple[float, int, asyncio.Future[None]]] = []
        self._numbers = itertools.count()
        self._free = workers
        self.timetable = Timetable(workers)

    @property
    def queued(self) -> int:
        return len(self._queue)

    async def run(self, work: Callable[[], _T], urgent: bool) -> tuple[_T, float]:
        """Run `work` in its turn, and return its result and the milliseconds that it waited."""
        arrived_s = time.monotonic()
        if urgent:
            self.timetable.note_newcomer(arrived_s)
        await self._turn(arrived_s - _HEAD_START_S * urgent, urgent)
        started_s = time.monotonic()
        running = asyncio.get_running_loop().run_in_executor(self._pool, work)
        running.add_done_callback(lambda done: self._finished(done, started_s))
        return await asyncio.shield(running), 1000 * (started_s - arrived_s)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def _turn(self, rank: float, urgent: bool) -> None:
        """Wait for a free worker. The lowest rank goes first."""
        if self._free:
            self._free -= 1
            return
        if self.queued >= self._max_queue * (1 if urgent else _SHARE_FOR_ALL):
            raise BusyError(f"the queue is at its limit of {self._max_queue} requests: try again later")
        entry = (rank, next(self._numbers), asyncio.get_running_loop().create_future())
        heapq.heappush(self._queue, entry)
        try:
            await entry[2]
        except asyncio.CancelledError:
            if entry in self._queue:
                self._queue.remove(entry)
                heapq.heapify(self._queue)
            elif not entry[2].cancelled():
                self._pass_turn()
            raise

    def _finished(self, done: asyncio.Future[_T], started_s: float) -> None:
        if not done.cancelled() and done.exception() is None:
            self.timetable.note_work(time.monotonic() - started_s)
        self._pass_turn()

    def _pass_turn(self) -> None:
        while self._queue:
            if not (turn := heapq.heappop(self._queue)[2]).done():
                turn.set_result(None)
                return
        self._free += 1
