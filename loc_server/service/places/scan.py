"""One scan as the server sees it: what has arrived, and how its build went. All of that is on disk."""

from __future__ import annotations

import math
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loc_server.service.statuses import UnknownMapError
from slam_io.recordings.scans.reports import Outcome, read_outcome, write_outcome
from slam_io.recordings.scans.writing import ScanWriter


class Scan:
    def __init__(self, writer: ScanWriter) -> None:
        self.writer = writer
        self.folder = writer.folder
        self.id = writer.folder.name
        self.outcome = read_outcome(self.folder)
        self.heard_s = -math.inf
        """When the last piece of it came, by `time.monotonic`."""
        self.deaths = 0
        """How often its build was killed by someone else, as when memory ran out."""
        self._lock = threading.Lock()
        self._deleted = False

    @staticmethod
    def open(folder: Path) -> Scan:
        return Scan(ScanWriter(folder))

    @staticmethod
    def create(parent: Path, video_bytes: int | None) -> Scan:
        """Start a scan. Its id sorts by time, and the map names it as the recording of its views."""
        scan_id = f"scan-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}"
        scan = Scan(ScanWriter.create(parent / scan_id, video_bytes))
        scan.heard_s = time.monotonic()
        return scan

    @property
    def finished(self) -> bool:
        return self.writer.header.finished

    @property
    def is_built(self) -> bool:
        return bool(self.outcome and self.outcome.built)

    @property
    def awaits_build(self) -> bool:
        """Whether it has all arrived, and its map or its surface is still to be made."""
        return self.finished and not (self.outcome and self.outcome.complete)

    def is_arriving(self, idle_s: float) -> bool:
        return not self.finished and time.monotonic() < self.heard_s + idle_s

    def conclude(self, outcome: Outcome | None) -> None:
        """Set the outcome in the build's stead. With None, the scan is built again."""
        self.outcome = outcome
        write_outcome(self.folder, outcome)

    @contextmanager
    def writing(self) -> Iterator[ScanWriter]:
        """The writer, for one request at a time."""
        with self._lock:
            if self._deleted:
                raise UnknownMapError("the scan was deleted: start a new one")
            yield self.writer
            self.heard_s = time.monotonic()

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Wait for the request that is writing, and refuse all later ones."""
        with self._lock:
            self._deleted = True
            yield
