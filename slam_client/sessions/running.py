"""The parts of a session that must be shut down: its engine and its edits, and what they have reported.

They are apart from `Session` so that a finalizer can close them once the session itself is gone.
"""

import os
import threading
import time
import warnings

from slam_client.content.destinations import Destination
from slam_client.content.editor import ContentEditor
from slam_client.content.edits import UndeliveredWarning
from slam_client.engines.interface import Engine
from slam_client.link.updates import Described, RoundTrip
from slam_client.sessions.hints import Hints
from slam_client.sessions.settings import SessionSettings
from slam_core.wire.messages import CoarsePosition, Description

# The lengths at which these lists drop their oldest entries. The round trips of an hour take 4 MB.
MAX_ROUND_TRIPS = 10_000
MAX_WARNINGS = 1_000


class RunningSession:
    def __init__(
        self,
        engine: Engine,
        destination: Destination | None,
        close_timeout_s: float,
        settings: SessionSettings,
    ) -> None:
        self.engine = engine
        self.content = ContentEditor(destination, engine.relocate)
        self.round_trips: list[RoundTrip] = []
        self.round_trip_count = 0
        self.warnings: list[str] = []
        self.hints = Hints(self.warnings, settings)
        self.map: Description | None = None
        self.coarse: CoarsePosition | None = None
        self.is_closed = False
        self._close_timeout_s = close_timeout_s
        self._settings = settings
        self._pid = os.getpid()

    def collect(self) -> None:
        """Take in what the engine and the sender of edits have reported since the last call."""
        self.warnings += self.content.take_warnings()
        updates = self.engine.take_link_updates()
        for update in updates:
            self.round_trips += update.round_trips
            self.round_trip_count += len(update.round_trips)
            self.warnings += update.warnings
            if update.described:
                self.set_map(update.described)
            if update.reason is not None:
                self.hints.reason = update.reason
                self.coarse = update.coarse
        if updates and not self.is_closed:
            self.content.follow_map()
        del self.round_trips[:-MAX_ROUND_TRIPS]
        del self.warnings[:-MAX_WARNINGS]

    def set_map(self, described: Described) -> None:
        self.map = described.description
        self.content.set_map_content(described)

    def deliver(self) -> None:
        """Wait, for `close_timeout_s` at most, until the edits are confirmed or refused.

        Content in a local frame first waits for the answers to the keyframes that are still under way.
        """
        started_s = time.monotonic()
        try:
            if self.content.awaits_fix and not self.is_closed:
                self.engine.settle(started_s + self._settings.settle_share * self._close_timeout_s)
        except Exception as error:  # The engine has failed, but edits in the world can still be sent.
            self.warnings.append(str(error))
        self.collect()
        self.content.flush(started_s + self._close_timeout_s)

    def close(self) -> None:
        """Deliver, stop, and warn of what is left. Ctrl-C cuts the wait short, and the rest still happens."""
        if self.is_closed:
            return
        try:
            self.deliver()
        finally:
            self.is_closed = True
            self.content.close()
            try:
                self.engine.close()
            finally:
                if undelivered := self.content.undelivered:
                    self.warnings.append(str(warning := UndeliveredWarning(undelivered)))
                    warnings.warn(warning, stacklevel=3)

    def close_abandoned(self) -> None:
        """Close a session that was dropped, or that is still open when the program ends."""
        if os.getpid() != self._pid:  # A fork has none of the threads, and must leave the children alone.
            return
        if threading.current_thread().daemon:  # Garbage collection may be on a thread that closing needs.
            threading.Thread(target=self.close, daemon=False).start()
        else:
            self.close()
