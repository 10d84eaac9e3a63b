"""The queue of builds. It needs no file of its own: a finished scan with no outcome is in it."""

from __future__ import annotations

import logging
import subprocess
import threading
import time
from collections.abc import Callable, Iterable

from loc_server.service.metrics import log_failure
from loc_server.service.places import processes
from loc_server.service.places.limits import ScanLimits
from loc_server.service.places.place import Place
from loc_server.service.places.scan import Scan
from slam_core.runtime.children import module_command
from slam_io.recordings.scans.reports import Outcome, Step, read_outcome

_SLOTS = 2  # Only one is given to a scan that is still arriving, so a slow walk holds up no finished scan.
_MAX_DEATHS = 3
_log = logging.getLogger("anchorslam")


class Build:
    """One run of the builder on a scan, watched by a thread. It holds the place's lock until it ends."""

    def __init__(self, place: Place, scan: Scan, limits: ScanLimits, serve: Callable[[Place], None]) -> None:
        """`serve` loads the place's map. The outcome is told only after that, so AR can start at once."""
        self.place = place
        self.scan = scan
        self.step = Step(stage="Starting")
        self.started_s = time.monotonic()
        self._limits = limits
        self._serve = serve
        self._log_file = scan.folder / "build.log"
        self._stopped = False
        self._process: subprocess.Popen[bytes] | None = None
        self.thread = threading.Thread(target=self._watch, name="build", daemon=True)
        self.thread.start()

    def stop(self) -> None:
        """Kill the build. It goes on from its checkpoints when its turn comes again."""
        self._stopped = True
        if self._process:
            processes.kill(self._process)

    def _watch(self) -> None:
        try:
            with self.place.versions.changing():
                code = self._run()
            self._take_outcome()
            if code and not self._stopped:
                self.scan.deaths += 1
                _log.error("build lost", extra={"fields": {"code": code, "log": str(self._log_file)}})
                if code > 0 or self.scan.deaths >= _MAX_DEATHS:
                    self._give_up("the build crashed or ran out of memory: try again, or scan less at a time")
        except Exception as error:
            log_failure("build not run", error, map=self.place.id)
            self._give_up("the server could not run the build: see its log, and try again")
        finally:
            self.place.changing.release()

    def _run(self) -> int:
        folders = self.scan.folder, self.place.map_folder
        command = module_command("map_builder.scanning", *folders, self._limits.scan_s)
        with self._log_file.open("wb") as log, processes.start(command, log) as process:
            assert process.stdout
            self._process = process
            if self._stopped:
                processes.kill(process)
            for line in process.stdout:
                self.step = Step.model_validate_json(line)
                self._take_outcome()
            process.wait()
        processes.reap_orphans(process)
        return process.returncode

    def _take_outcome(self) -> None:
        outcome = read_outcome(self.scan.folder)
        if outcome and outcome != self.scan.outcome:
            self.place.versions.settle()
            self._serve(self.place)
            self.scan.outcome = outcome
            fields = {"map": self.place.id, "scan": self.scan.id, "built": outcome.built}
            _log.info("build ended" if outcome.complete else "map usable", extra={"fields": fields})

    def fail_if_hung(self) -> None:
        limit_s = self._limits.build_s
        if time.monotonic() > self.started_s + limit_s and self.scan.finished and not self._stopped:
            self.stop()
            self._give_up(f"the build took over the limit of {limit_s:g} s: scan less at a time")

    def _give_up(self, cause: str) -> None:
        """Take the scan out of the queue. If only its surface has failed, it stays built."""
        outcome = self.scan.outcome or Outcome(built=False, verdict=cause)
        self.scan.conclude(outcome.model_copy(update={"complete": True}))


class Builds:
    """Decides which scans are built now. The caller makes its calls one at a time."""

    def __init__(self, limits: ScanLimits, serve: Callable[[Place], None]) -> None:
        self._limits = limits
        self._serve = serve
        self.running: dict[Scan, Build] = {}

    def schedule(self, places: Iterable[Place]) -> None:
        """Stop the builds of scans that have gone silent, and start those whose turn it is."""
        self.running = {scan: build for scan, build in self.running.items() if build.thread.is_alive()}
        for scan, build in self.running.items():
            build.fail_if_hung()
            if not (scan.finished or scan.is_arriving(self._limits.idle_s)):
                build.stop()
        for place, scan in self.waiting(places):
            may_start = scan.finished or all(other.finished for other in self.running)
            if len(self.running) < _SLOTS and may_start and place.changing.acquire(blocking=False):
                self.running = self.running | {scan: Build(place, scan, self._limits, self._serve)}

    def waiting(self, places: Iterable[Place]) -> list[tuple[Place, Scan]]:
        """The scans that could be built, in their order: finished ones first, and then by age."""
        waiting = [
            (place, scan)
            for place in places
            for scan in place.scans.values()
            if scan not in self.running and (scan.awaits_build or self._can_start_early(scan))
        ]
        return sorted(waiting, key=lambda pair: (not pair[1].finished, pair[1].writer.header.started_unix_s))

    def of(self, place: Place) -> Build | None:
        return next((build for build in self.running.values() if build.place is place), None)

    def _can_start_early(self, scan: Scan) -> bool:
        is_frames = not scan.writer.header.video_bytes
        return is_frames and scan.is_arriving(self._limits.idle_s) and not scan.outcome
