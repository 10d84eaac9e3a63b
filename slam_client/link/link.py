"""An asyncio task that keeps one session open on the server, and opens another when that one breaks."""

import asyncio
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from slam_client.link.settings import LinkSettings
from slam_client.link.stream import Connection, Reply, ServerError, connect, run_on_network_thread
from slam_client.link.updates import Described
from slam_client.settings import ClientSettings
from slam_core.wire.channels import Server
from slam_core.wire.messages import KeyframeRequest

_CLOSE_WAIT_S = 2.0  # For the task to close its channel. It takes milliseconds.


@dataclass(frozen=True)
class Connected:
    """A new session, in which the server knows nothing of earlier keyframes."""

    session: int
    round_trip_s: float


@dataclass(frozen=True)
class Disconnected:
    """The session has ended or could not be opened. A request in flight will get no answer."""

    reason: str
    timed_out: bool = False


Event = Connected | Disconnected | Reply | Described


class Link:
    """`notify` is called on the network thread. Every failure there becomes a `Disconnected` event."""

    def __init__(
        self, server: Server, client: ClientSettings, settings: LinkSettings, notify: Callable[[Event], None]
    ) -> None:
        self._server = server
        self._client = client
        self._settings = settings
        self._notify = notify
        self._requests: asyncio.Queue[tuple[int, KeyframeRequest]] = asyncio.Queue()
        self._sessions = 0
        self._revision = ""
        self._map_changed = asyncio.Event()
        self._ended = threading.Event()
        self._task = run_on_network_thread(self._stay_connected())

    def send(self, session: int, request: KeyframeRequest) -> None:
        """Queue a request. One for a session that has since broken is dropped."""
        run_on_network_thread(self._requests.put((session, request)))

    def close(self) -> None:
        self._task.cancel()
        self._ended.wait(_CLOSE_WAIT_S)

    async def _stay_connected(self) -> None:
        settings = self._settings
        delay_s = settings.first_retry_s
        try:
            while True:
                sessions = self._sessions
                error = await self._run_session()
                self._notify(Disconnected(str(error), error.timed_out))
                if not error.unreachable:
                    delay_s = settings.retry_after_refusal_s
                elif self._sessions > sessions:
                    delay_s = settings.first_retry_s
                else:
                    delay_s = min(2 * delay_s, settings.last_retry_s)
                # Unseeded, so that the clients of a restarted server do not all return at once.
                await asyncio.sleep(delay_s * random.uniform(0.7, 1.0))
        finally:
            self._ended.set()

    async def _run_session(self) -> ServerError:
        """Open a session and serve it. Returns the error that ended it."""
        try:
            async with connect(self._server, self._client.answer_timeout_s) as connection:
                await self._describe(connection)
                round_trip_s = await connection.start_session()
                self._sessions += 1
                self._notify(Connected(self._sessions, round_trip_s))
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._follow_map(connection))
                    tasks.create_task(self._send_requests(connection))
        except Exception as error:
            cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
            if isinstance(cause, ServerError):
                return cause
            return ServerError(self._server, f"cannot be used: {cause!r}")
        return ServerError(self._server, "ended the session")

    async def _send_requests(self, connection: Connection) -> None:
        while True:
            session, request = await self._requests.get()
            if session == self._sessions:
                reply = await connection.round_trip(request)
                self._notify(reply)
                if reply.answer.revision != self._revision:
                    self._map_changed.set()

    async def _follow_map(self, connection: Connection) -> None:
        """Fetch the map's content when it has changed, without holding up keyframes."""
        while True:
            await self._map_changed.wait()
            self._map_changed.clear()
            try:
                await self._describe(connection)
            except ServerError as error:
                if not error.overloaded:  # If it is, the next answer prompts another try.
                    raise

    async def _describe(self, connection: Connection) -> None:
        asked_at_s = time.monotonic()
        description = await connection.describe(self._client.cloud_points)
        self._revision = description.revision
        self._notify(Described(description, asked_at_s))
