"""A pool of worker processes that replaces those that die or hang.

Much of a keyframe's work holds the interpreter lock, so threads alone cannot fill many cores. Processes also
keep a crash in a native library away from the front process, which holds the sessions and never runs a job.
"""

from __future__ import annotations

import logging
import threading
import time
from typing import TypeVar

from loc_server.service.metrics import log_failure
from loc_server.service.statuses import UnavailableError, WorkerLostError
from loc_server.service.work.processes import (
    Child,
    ChildLostError,
    adopt_orphans,
    fork_worker,
    start_fork_server,
)
from loc_server.service.work.workers import Job, version_of
from loc_server.settings import SearchSettings
from slam_core.maps.manifest import Manifest
from slam_core.maps.store import MapStore

_T = TypeVar("_T")
_Maps = dict[str, MapStore]
_CHECK_EVERY_S = 0.2
_MAX_RETRY_S = 15.0
_LOAD_TIMEOUT_S = 600.0  # Loading may compile inner loops, and read gigabytes.
_REAP_TIMEOUT_S = 5.0
_log = logging.getLogger("anchorslam")


class WorkerPool:
    """`Workers` as processes. Create it, best before any thread starts, `load` the maps, then `start`."""

    def __init__(self, settings: SearchSettings, count: int, timeout_s: float) -> None:
        """`timeout_s` bounds both a job's wait for a worker and its run."""
        self._settings = settings
        self._count = count
        self._timeout_s = timeout_s
        self._closed = False
        self._wake_supervisor = threading.Event()

        self._changed = threading.Condition()  # Guards the next three.
        self._unreaped: dict[Child, _Maps] = {}
        """Every child, and a worker's maps. A replaced map's files are deleted with the last reference."""
        self._workers: set[Child] = set()
        self._idle: list[Child] = []

        self._forking = threading.Lock()  # Guards the next three, and is held while the fork server works.
        self._maps: _Maps = {}
        self._loaded: set[str] = set()
        adopt_orphans(True)
        self._fork_server = self._watch(start_fork_server(settings), {})

    def start(self) -> None:
        self._fill()
        threading.Thread(target=self._supervise, name="supervisor", daemon=True).start()

    def load(self, name: str, store: MapStore) -> str | None:
        """The fork server loads the map while workers go on with the old one. Then new ones replace them."""
        with self._forking:
            limitation = self._load(name, store)
            self._maps[name] = store
            self._retire_workers()
        return limitation

    def unload(self, name: str) -> None:
        with self._forking:
            self._maps.pop(name, None)
            self._loaded.discard(name)
            self._revive_fork_server()
            self._fork_server.ask((name, None, ""), _LOAD_TIMEOUT_S)
            self._retire_workers()

    def run(self, name: str, job: Job[_T]) -> tuple[_T, Manifest]:
        deadline_s = time.monotonic() + self._timeout_s
        while True:
            worker, maps = self._take(deadline_s)
            try:
                return worker.ask((name, job), self._timeout_s), maps[name].manifest
            except ChildLostError as error:
                self._remove(worker, str(error))
                if not error.before_reading:  # The job may be the cause, so no other worker is given it.
                    raise WorkerLostError(
                        "the worker that had this request died or hung: try again"
                    ) from None
            finally:
                self._give_back(worker)

    def pids(self) -> list[int]:
        with self._changed:
            return [child.pid for child in self._unreaped]

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._workers.clear()
            self._idle.clear()
            self._changed.notify_all()
            children = list(self._unreaped)
        for child in children:
            child.kill()
        deadline_s = time.monotonic() + _REAP_TIMEOUT_S
        while any(child.poll() is None for child in children) and time.monotonic() < deadline_s:
            time.sleep(0.01)
        adopt_orphans(False)

    def _retire_workers(self) -> None:
        """Have all workers replaced by ones with the maps as they now are."""
        with self._changed:
            for worker in self._idle:
                worker.kill()
            self._idle.clear()
            self._workers.clear()  # The busy ones finish their jobs first.
        self._wake_supervisor.set()

    def _take(self, deadline_s: float) -> tuple[Child, _Maps]:
        """The idle worker that was used last, whose CPU caches are warm."""
        with self._changed:
            self._changed.wait_for(lambda: self._idle or self._closed, deadline_s - time.monotonic())
            if not self._idle or time.monotonic() > deadline_s:
                raise UnavailableError("the server has no worker running: try again, or see its log")
            worker = self._idle.pop()
            return worker, self._unreaped[worker]

    def _give_back(self, worker: Child) -> None:
        with self._changed:
            if worker in self._workers:
                self._idle.append(worker)
                self._changed.notify()
            else:
                worker.kill()

    def _remove(self, worker: Child, cause: str) -> None:
        with self._changed:
            if worker in self._workers:
                _log.error("worker lost", extra={"fields": {"pid": worker.pid, "error": cause}})
                self._workers.remove(worker)
            if worker in self._idle:
                self._idle.remove(worker)

    def _supervise(self) -> None:
        """Reap dead children and replace them. After a failure to do so, wait twice as long each time."""
        wait_s = _CHECK_EVERY_S
        while not self._closed:
            try:
                self._reap()
                self._fill()
                wait_s = _CHECK_EVERY_S
            except Exception as error:
                wait_s = min(2 * wait_s, _MAX_RETRY_S)
                if not self._closed:
                    log_failure("worker not started", error)
            self._wake_supervisor.wait(wait_s)
            self._wake_supervisor.clear()

    def _reap(self) -> None:
        with self._changed:
            ended = {child: maps for child, maps in self._unreaped.items() if child.poll() is not None}
            for child in ended:  # `ended` outlives the lock, so no request waits while files are deleted.
                del self._unreaped[child]
                self._remove(child, f"it ended with code {child.poll()}")

    def _fill(self) -> None:
        """Fork workers until there are enough, from a fork server that holds every map."""
        with self._forking:
            self._revive_fork_server()
            for name in self._maps.keys() - self._loaded:
                self._load(name, self._maps[name])
            for _ in range(self._count - len(self._workers) if self._maps else 0):
                worker = self._watch(fork_worker(self._fork_server, self._timeout_s), dict(self._maps))
                worker.ask((next(iter(self._maps)), bool), self._timeout_s)  # A trivial job: is it alive?
                with self._changed:
                    self._workers.add(worker)
                    self._give_back(worker)

    def _load(self, name: str, store: MapStore) -> str | None:
        self._revive_fork_server()
        request = name, store.folder, version_of(store.manifest)
        limitation: str | None = self._fork_server.ask(request, _LOAD_TIMEOUT_S)
        self._loaded.add(name)
        return limitation

    def _revive_fork_server(self) -> None:
        if (code := self._fork_server.poll()) is not None and not self._closed:
            _log.error("fork server lost", extra={"fields": {"error": f"it ended with code {code}"}})
            self._fork_server = self._watch(start_fork_server(self._settings), {})
            self._loaded.clear()

    def _watch(self, child: Child, maps: _Maps) -> Child:
        with self._changed:
            self._unreaped[child] = maps
            if self._closed:
                child.kill()
        return child
