"""A thread that delivers edits one at a time and in order, and repeats each until it is confirmed."""

import threading
import time
from collections import deque
from dataclasses import dataclass

from slam_client.content.destinations import Destination
from slam_client.content.edits import Edit, UndeliveredEdit
from slam_client.link.settings import LinkSettings
from slam_client.link.stream import ServerError
from slam_core.errors import AnchorSlamError

_UNCONFIRMED = "no confirmation came before the session closed: raise `close_timeout_s`, or send it again"


@dataclass(frozen=True)
class Delivered:
    edit: Edit
    at_s: float
    """When the confirmation came, on the monotonic clock."""


class EditSender:
    def __init__(self, destination: Destination, settings: LinkSettings) -> None:
        self._destination = destination
        self._settings = settings
        self._changed = threading.Condition()
        """Guards the attributes below."""
        self._queue: deque[Edit] = deque()
        """The first is being sent, and stays until it is confirmed or refused."""
        self._results: list[Delivered | UndeliveredEdit] = []
        self._last_failure = ""
        self._is_closed = False
        threading.Thread(target=self._run, name="edits", daemon=True).start()

    def send(self, edit: Edit) -> None:
        """Queue an edit. A queued update of the same annotation is dropped, as this edit overwrites it."""
        with self._changed:
            for queued in list(self._queue)[1:] if edit.action != "add" else ():
                if queued.id == edit.id and queued.action == "update":
                    self._queue.remove(queued)
            self._queue.append(edit)
            self._changed.notify_all()

    def take_results(self) -> list[Delivered | UndeliveredEdit]:
        with self._changed:
            results = self._results
            self._results = []
        return results

    def flush(self, deadline_s: float) -> None:
        """Wait until every edit has its result, or until a deadline on the monotonic clock."""
        with self._changed:
            self._changed.wait_for(lambda: not self._queue, max(deadline_s - time.monotonic(), 0.0))

    def close(self) -> None:
        """Stop at once. The edits that are still queued become undelivered results."""
        with self._changed:
            self._is_closed = True
            self._results += [UndeliveredEdit.of(e, self._last_failure or _UNCONFIRMED) for e in self._queue]
            self._queue.clear()
            self._changed.notify_all()
        self._destination.close()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._is_closed)
                if self._is_closed:
                    break
                edit = self._queue[0]
            result = self._deliver(edit)
            with self._changed:
                if not self._is_closed:
                    self._queue.popleft()
                    self._results.append(result)
                    self._last_failure = ""
                    self._changed.notify_all()
        self._destination.close()

    def _deliver(self, edit: Edit) -> Delivered | UndeliveredEdit:
        """Try without end while the server is unreachable, and a few times if it is overloaded or failing."""
        attempts_left = self._settings.edit_attempts
        delay_s = self._settings.first_retry_s
        while attempts_left and not self._is_closed:
            try:
                self._destination.apply(edit)
                return Delivered(edit, time.monotonic())
            except ServerError as error:
                self._last_failure = str(error)
                if error.is_final:
                    break
                attempts_left -= not error.unreachable
            except Exception as error:
                is_plain = isinstance(error, AnchorSlamError | OSError)
                return UndeliveredEdit.of(edit, str(error) if is_plain else repr(error))
            time.sleep(delay_s)
            delay_s = min(2 * delay_s, self._settings.last_retry_s)
        return UndeliveredEdit.of(edit, self._last_failure)
