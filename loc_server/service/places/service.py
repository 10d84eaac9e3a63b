"""What callers may do to a folder of places, whichever transport carries it. Every method blocks."""

from __future__ import annotations

import fcntl
import logging
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from loc_server.service.maps import Maps
from loc_server.service.metrics import log_failure
from loc_server.service.places import guards
from loc_server.service.places.builds import Builds
from loc_server.service.places.catalogue import Catalogue
from loc_server.service.places.limits import ScanLimits
from loc_server.service.places.place import Place, empty_trash
from loc_server.service.places.scan import Scan
from loc_server.service.statuses import BusyError, ForbiddenError
from slam_core.errors import InputError, LimitError
from slam_core.runtime.confinement import confinement_gap
from slam_io.recordings.scans.format import Batch

_LOCK_FILE = ".scanning.lock"
_SCHEDULE_EVERY_S = 0.1
_STOP_WITHIN_S = 30.0  # For a killed build to end, or for its map to be loaded first.
_MIN_FRAMES = 3
_log = logging.getLogger("anchorslam")


class Places:
    """Several servers may serve one folder. The first to start takes its scans and makes its changes."""

    def __init__(self, folder: Path, maps: Maps, limits: ScanLimits) -> None:
        self.limits = limits
        self.catalogue = Catalogue(folder.resolve(), maps)
        self.builds = Builds(limits, self.catalogue.serve)
        self._scheduling = threading.RLock()  # Guards `builds`, and the count of scans in the queue.
        self._closed = threading.Event()
        self._claim: int | None = None
        self.read_only: str | None = "this server takes no scans: start it with --web"
        """Why this server cannot change the folder, or None if it can."""
        self.catalogue.refresh()

    @property
    def warning(self) -> str | None:
        """What the operator and the person who scans must know: that scans are refused, or not confined."""
        if (gap := confinement_gap()) and not self.read_only:
            return f"uploads are decoded with access to the server's files and to the network, since {gap}"
        return self.read_only

    def take_scans(self) -> None:
        """Claim the folder, finish what a crash has cut short, and start building."""
        self.read_only = self._take_folder()
        if warning := self.warning:
            _log.warning(warning)
        if self.read_only:
            return
        empty_trash(self.catalogue.folder)
        for place in self.catalogue.places:
            place.versions.settle()
        threading.Thread(target=self._supervise, name="builds", daemon=True).start()

    def close(self) -> None:
        """Kill the builds. They go on at the next start."""
        self._closed.set()
        with self._scheduling:
            for build in self.builds.running.values():
                build.stop()
                build.thread.join(_STOP_WITHIN_S)
        if self._claim is not None:
            os.close(self._claim)

    def start_scan(self, place: Place | str, video_bytes: int | None) -> tuple[Place, Scan]:
        """Open a scan of a place, or of a new one with this name."""
        guards.check_scan_size(video_bytes or 0, self.limits)
        self._check_disk(video_bytes or 0)
        with self._scheduling:
            self._check_queue()
            if isinstance(place, str):
                if len(self.catalogue.places) >= (limit := self.limits.places):
                    raise LimitError(f"the server is at its limit of {limit} places: delete one")
                place = self.catalogue.create(place)
            elif (served := self.catalogue.maps.get(place.id)) and served.store.manifest.kind != "ordinary":
                raise InputError("a compressed or coarse map cannot be added to: scan it as a new place")
            return place, place.add_scan(video_bytes)

    def add_frames(self, scan: Scan, batch: Batch, jpegs: Sequence[bytes]) -> None:
        size = sum(map(len, jpegs)) + len(batch.model_dump_json())
        self._check_return(scan)
        with scan.writing() as writer:
            if not writer.holds(batch):
                guards.check_batch(batch, jpegs, writer, self.limits)
                guards.check_scan_size(writer.bytes + size, self.limits)
                self._check_disk(size)
                writer.add(batch, jpegs)

    def add_video(self, scan: Scan, offset: int, content: bytes) -> None:
        self._check_return(scan)
        with scan.writing() as writer:
            if offset == 0 or writer.video_received == 0:
                guards.check_video_start(content)
            self._check_disk(len(content))
            writer.add_video(offset, content)

    def finish(self, scan: Scan) -> None:
        """Queue a scan that has all arrived, or one whose build has failed. Otherwise nothing changes."""
        has_failed = bool(scan.outcome and not scan.outcome.built)
        if scan.finished and not has_failed:
            return
        if not scan.writer.header.video_bytes and len(scan.writer.times_s) < _MIN_FRAMES:
            raise InputError("the scan has hardly any frames: walk on before you finish it")
        with self._scheduling:
            self._check_return(scan)
            with scan.writing() as writer:
                writer.finish()
            if has_failed:
                scan.deaths = 0
                scan.conclude(None)

    def delete_scan(self, place: Place, scan: Scan) -> None:
        """Delete a scan's pictures. What it added to the map stays. A place with nothing else goes too."""
        if not place.has_map and len(place.scans) == 1:
            self.delete(place)
            return
        with self._scheduling:
            if build := self.builds.running.get(scan):
                build.stop()
                build.thread.join(_STOP_WITHIN_S)
            place.delete_scan(scan)

    def delete(self, place: Place) -> None:
        with self._holding(place):
            self.catalogue.delete(place)

    def restore(self, place: Place) -> None:
        with self.changing(place):
            place.versions.restore()

    @contextmanager
    def changing(self, place: Place) -> Iterator[None]:
        """Let the block write the place's map, and then serve it. A surface in the making gives way."""
        if (build := self.builds.of(place)) and not build.scan.outcome:
            raise BusyError("a scan is being added to this place: try again when it is built")
        with self._holding(place):
            yield
            self.catalogue.serve(place)

    @contextmanager
    def _holding(self, place: Place) -> Iterator[None]:
        """Stop the place's build, and start none until the block ends."""
        with self._scheduling:
            if build := self.builds.of(place):
                build.stop()
            if not place.changing.acquire(timeout=_STOP_WITHIN_S if build else 0):
                raise BusyError("this place is being changed: try again in a moment")
        try:
            yield
        finally:
            place.changing.release()

    def require_writable(self) -> None:
        if self.read_only:
            raise ForbiddenError(self.read_only)

    def _is_in_queue(self, scan: Scan) -> bool:
        return scan.awaits_build or scan.is_arriving(self.limits.idle_s)

    def _check_return(self, scan: Scan) -> None:
        """A scan that went silent, or that failed, has left the queue and needs room to come back."""
        if not self._is_in_queue(scan):
            self._check_queue()

    def _check_queue(self) -> None:
        scans = (scan for place in self.catalogue.places for scan in place.scans.values())
        if sum(map(self._is_in_queue, scans)) >= (limit := self.limits.builds):
            raise BusyError(
                f"the server is at its limit of {limit} scans to build: try again in a few minutes"
            )

    def _check_disk(self, more: int) -> None:
        used = 0
        for place in self.catalogue.places:
            used += sum(scan.writer.bytes for scan in place.scans.values())
            if served := self.catalogue.maps.get(place.id):
                used += served.store.bytes * (2 if place.versions.can_restore else 1)
        guards.check_disk(self.catalogue.folder, used, more, self.limits)

    def _take_folder(self) -> str | None:
        try:
            self._claim = os.open(self.catalogue.folder / _LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            return f"the server cannot write in its folder ({error.strerror}): mend that, and start it again"
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return "another server takes this folder's scans: use that one, or stop it and restart this"
        except OSError:
            pass  # The file system has no locks.
        return None

    def _supervise(self) -> None:
        while not self._closed.wait(_SCHEDULE_EVERY_S):
            try:
                with self._scheduling:
                    if not self._closed.is_set():
                        self.builds.schedule(self.catalogue.places)
            except Exception as error:
                log_failure("builds not scheduled", error)
