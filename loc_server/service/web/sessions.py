"""Sessions that span plain HTTP requests, each under an unguessable handle that expires."""

import asyncio
import hmac
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from loc_server.service.core import Core, Session
from loc_server.service.statuses import BusyError, ExpiredError


@dataclass
class _Held:
    session: Session
    owner: bytes
    closing: ExitStack
    expiry: asyncio.TimerHandle
    busy: bool = False


class Handles:
    """The open web sessions. `owner` is the authorization header, so a handle works only with its token."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._held = dict[str, _Held]()

    def open(self, owner: str) -> str:
        handle = secrets.token_urlsafe(24)
        closing = ExitStack()
        session = closing.enter_context(self._core.session())
        self._held[handle] = _Held(session, owner.encode(errors="replace"), closing, self._expiry(handle))
        return handle

    @contextmanager
    def using(self, handle: str, owner: str) -> Iterator[Session]:
        """The session, for one request at a time. As with a stream, an error or a hang-up ends it."""
        held = self._find(handle, owner)
        if held.busy:
            raise BusyError("the session has a request in the server: wait for its answer")
        held.busy = True
        held.expiry.cancel()
        try:
            yield held.session
        except BaseException:
            self._end(handle)
            raise
        held.busy = False
        held.expiry = self._expiry(handle)

    def close(self, handle: str, owner: str) -> None:
        self._find(handle, owner)
        self._end(handle)

    def close_all(self) -> None:
        for handle in list(self._held):
            self._end(handle)

    def _find(self, handle: str, owner: str) -> _Held:
        held = self._held.get(handle)
        if not (held and hmac.compare_digest(held.owner, owner.encode(errors="replace"))):
            raise ExpiredError("the session has ended or expired: open a new one")
        return held

    def _expiry(self, handle: str) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(self._core.limits.idle_s, self._end, handle)

    def _end(self, handle: str) -> None:
        if held := self._held.pop(handle, None):
            held.expiry.cancel()
            held.closing.close()
