"""An asyncio thread that keeps one session open, and opens another when that one breaks."""

from __future__ import annotations

import asyncio
import contextlib
import random
import threading
from collections.abc import Callable
from dataclasses import dataclass

from slam_client.link.stream import Connection, Reply, ServerError, connect
from slam_core.maps.annotations import Annotation
from slam_core.wire.channels import Server
from slam_core.wire.messages import Description, KeyframeRequest

_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 0.8
_RETRY_AFTER_REFUSAL_S = 3.0


@dataclass(frozen=True)
class Connected:
    """A new session, in which the server knows nothing of earlier keyframes."""

    session: int
    round_trip_s: float


@dataclass(frozen=True)
class Problem:
    message: str
    disconnected: bool


Event = Connected | Problem | Reply | Description


class Link:
    """The connection. `notify` is called on its thread, and its methods may be called from any other."""

    def __init__(self, server: Server, cloud_points: int, notify: Callable[[Event], None]) -> None:
        self._server, self._cloud_points, self._notify = server, cloud_points, notify
        self._requests: asyncio.Queue[tuple[int, KeyframeRequest]] = asyncio.Queue()
        self._annotations: list[Annotation] = []
        self._sync_due, self._synced = asyncio.Event(), threading.Event()
        self._sessions, self._revision = 0, ""
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._run, name="link", daemon=True)
        self._thread.start()

    def send(self, session: int, request: KeyframeRequest) -> None:
        """Queue a request. One for a session that has since broken is dropped."""
        self._loop.call_soon_threadsafe(self._requests.put_nowait, (session, request))

    def annotate(self, annotation: Annotation) -> None:
        """Queue an annotation. It is kept until a server has taken or refused it."""
        self._annotations.append(annotation)
        self._synced.clear()
        self._loop.call_soon_threadsafe(self._sync_due.set)

    def close(self) -> None:
        if self._annotations and self._thread.is_alive():
            self._synced.wait(timeout=2.0)
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(timeout=2.0)

    def _run(self) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)

    async def _stay_connected(self) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            sessions = self._sessions
            try:
                async with connect(self._server) as connection:
                    await self._serve(connection)
            except ServerError as error:
                self._notify(Problem(str(error), disconnected=True))
                delay_s = _FIRST_RETRY_S if self._sessions > sessions else min(2 * delay_s, _LAST_RETRY_S)
                wait_s = delay_s if error.unreachable else _RETRY_AFTER_REFUSAL_S
                await asyncio.sleep(wait_s * random.uniform(0.7, 1.0))  # Unseeded, to part a crowd.

    async def _serve(self, connection: Connection) -> None:
        await self._describe(connection)
        round_trip_s = await connection.start_session()
        self._sessions += 1
        self._notify(Connected(self._sessions, round_trip_s))
        synchronizing = asyncio.create_task(self._synchronize(connection))
        try:
            while True:
                session, request = await self._requests.get()
                if session == self._sessions:
                    reply = await connection.round_trip(request)
                    self._notify(reply)
                    if reply.answer.revision != self._revision:
                        self._sync_due.set()
        finally:
            synchronizing.cancel()

    async def _synchronize(self, connection: Connection) -> None:
        """Hand over annotations and fetch the map's, beside the keyframes and not in their way."""
        while True:
            if not self._annotations:
                await self._sync_due.wait()
            self._sync_due.clear()
            try:
                if self._annotations:
                    await self._hand_over(connection, self._annotations[0])
                await self._describe(connection)
            except ServerError:
                await asyncio.sleep(_LAST_RETRY_S)
            if not self._annotations:
                self._synced.set()

    async def _hand_over(self, connection: Connection, annotation: Annotation) -> None:
        try:
            await connection.annotate(annotation)
        except ServerError as error:
            if error.unreachable:
                raise
            self._notify(Problem(f"an annotation was not shared, as {error}", disconnected=False))
        self._annotations.remove(annotation)

    async def _describe(self, connection: Connection) -> None:
        description = await connection.describe(self._cloud_points)
        self._revision = description.revision
        self._notify(description)
