"""The server without its transports: sessions, limits and scheduling round the localization algorithms."""

from __future__ import annotations

import asyncio
import logging
import pickle
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import TypeVar

from loc_server.search.locator import Query
from loc_server.service.maps import Maps, ServedMap
from loc_server.service.metrics import Metrics
from loc_server.service.statuses import BusyError, Status, UnavailableError, status_of
from loc_server.service.work.quarantine import Quarantine
from loc_server.service.work.scheduler import Scheduler
from loc_server.service.work.workers import Job, LoadedMap, Workers
from loc_server.session import SessionLocalizer, SessionState, unanswered
from loc_server.settings import Limits
from slam_core.errors import InputError, LimitError
from slam_core.maps.manifest import Manifest
from slam_core.wire import jpeg
from slam_core.wire.decode import MAX_POSES
from slam_core.wire.messages import Jpeg, KeyframeAnswer, KeyframeRequest, Localization

_T = TypeVar("_T")
_Saved = tuple[str, bytes]
"""A map's version, and a pickled `SessionState` that refers to that map. Only workers unpickle it."""
_URGENT_REQUESTS = 3  # A session's first requests jump the queue, but not for ever if it gets no fix.
_log = logging.getLogger("anchorslam")


class RateLimit:
    """A token bucket, which allows a burst of one second's requests."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._tokens = max(per_s, 1.0)
        self.last_s = time.monotonic()

    def take(self) -> None:
        now_s = time.monotonic()
        self._tokens = min(self._tokens + (now_s - self.last_s) * self._per_s, max(self._per_s, 1.0))
        self.last_s = now_s
        if self._tokens < 1:
            raise BusyError(f"requests came faster than the limit of {self._per_s:g} a second: slow down")
        self._tokens -= 1


class Core:
    def __init__(self, maps: Maps, limits: Limits, workers: Workers, worker_count: int) -> None:
        self.maps = maps
        self.limits = limits
        self.scheduler = Scheduler(worker_count, limits.queue)
        self.metrics = Metrics(lambda: len(self._sessions), lambda: self.scheduler.queued, workers.pids)
        self.editor = ThreadPoolExecutor(1, "edit")
        """Edits annotations in order of arrival. A stuck disk or lock then holds up no other kind of call."""
        self._workers = workers
        self._quarantine = Quarantine()
        self._sessions: set[Session] = set()
        self._single_images = RateLimit(limits.requests_per_s * worker_count)

    @contextmanager
    def session(self) -> Iterator[Session]:
        """Open a session for the length of the block, if the limit on sessions allows."""
        if len(self._sessions) >= self.limits.sessions:
            raise BusyError(f"the server is at its limit of {self.limits.sessions} sessions: try again later")
        session = Session(self)
        opened_s = time.monotonic()
        self._sessions.add(session)
        try:
            yield session
        finally:
            self._sessions.remove(session)
            seconds = round(time.monotonic() - opened_s, 1)
            counts = {"keyframes": session.keyframes, "localized": session.localized, "seconds": seconds}
            _log.info("session closed", extra={"fields": counts})

    async def run(
        self, served: ServedMap, job: Job[_T], image: Jpeg, urgent: bool
    ) -> tuple[_T, Manifest, float]:
        """Run the job for an image in its turn.

        Returns its result, the manifest of the map that gave it, and the milliseconds that it waited.
        """

        def work() -> tuple[_T, Manifest]:
            with self._quarantine.watching(image.data):
                return self._workers.run(served.name, job)

        try:
            async with asyncio.timeout(2 * self.limits.work_s):  # As long again for the wait in the queue.
                outcome, queue_ms = await self.scheduler.run(work, urgent)
        except TimeoutError:
            raise UnavailableError("no worker finished the request in time: try again") from None
        return *outcome, queue_ms

    def report(self, error: Exception) -> Status:
        """Log and count a failed call, and return the status to send for it."""
        status = status_of(error)
        self.metrics.failures.labels(status.grpc.name).inc()
        return status

    async def localize(self, served: ServedMap, query: Query) -> tuple[Localization, Manifest]:
        """Localize one image. The manifest is that of the map whose frame the answer is in."""
        received_unix_s = time.time()
        self._single_images.take()
        jpeg.check(query.image)
        located, manifest, queue_ms = await self.run(served, partial(_locate, query), query.image, False)
        timings = replace(located.timings, queue_ms=queue_ms, received_unix_s=received_unix_s)
        located = replace(located, timings=timings)
        self.metrics.answered(served.name, located)
        return located, manifest


class Session:
    """One client's stream of keyframes. Its state travels with each request, so any worker can take it."""

    def __init__(self, core: Core) -> None:
        self.keyframes = self.localized = 0
        self._core = core
        self._rate = RateLimit(core.limits.requests_per_s)
        self._recent_ids: deque[int] = deque(maxlen=MAX_POSES)
        self._saved: _Saved | None = None

    async def answer(self, served: ServedMap, request: KeyframeRequest) -> tuple[KeyframeAnswer, Manifest]:
        """Answer a keyframe. A full queue or a failed worker refuses it, and the session goes on."""
        received_unix_s = time.time()
        core = self._core
        self._check(request)
        job = partial(_continue_session, self._saved, request, core.scheduler.queued > 0)
        urgent = self.localized == 0 and self.keyframes <= _URGENT_REQUESTS
        try:
            (answer, self._saved), manifest, queue_ms = await core.run(served, job, request.image, urgent)
        except (BusyError, UnavailableError) as error:
            if isinstance(error, UnavailableError):  # The state may be what made the worker fail.
                self._saved = None
            answer = replace(unanswered(request), reason=str(error), refused=True)
            manifest, queue_ms = served.store.manifest, 0.0
        timings = replace(answer.timings, queue_ms=queue_ms, received_unix_s=received_unix_s)
        answer = replace(answer, timings=timings, min_interval_s=self._book_next(), revision=served.revision)
        self.localized += answer.fix is not None
        if answer.refused:
            core.metrics.requests.labels(served.name, "refused").inc()
        else:
            core.metrics.answered(served.name, answer)
        return answer, manifest

    def _book_next(self) -> float:
        """Book the session's next slot, and return the seconds from this request to it, or 0 if it is now."""
        scheduler = self._core.scheduler
        now_s = time.monotonic()
        slot_s = scheduler.timetable.book(id(self), now_s, scheduler.queued)
        return slot_s - self._rate.last_s if slot_s > now_s else 0.0

    def _check(self, request: KeyframeRequest) -> None:
        """Refuse a request that breaks a limit or the protocol, and otherwise note its keyframe's id."""
        self._rate.take()
        recent = self._recent_ids
        if self.keyframes >= (limit := self._core.limits.keyframes):
            raise LimitError(f"the session is at its limit of {limit} keyframes: open a new one")
        if recent and request.keyframe_id <= recent[-1]:
            raise InputError(
                f"keyframe {request.keyframe_id} is repeated or out of order: use an id above {recent[-1]}"
            )
        forgotten_below = recent[0] if len(recent) == recent.maxlen else 0
        known = {request.keyframe_id, *recent}
        if unknown := [k for k in request.poses if k >= forgotten_below and k not in known]:
            raise InputError(
                f"keyframe {unknown[0]} is unknown: give poses only of keyframes sent in this session"
            )
        jpeg.check(request.image)
        recent.append(request.keyframe_id)
        self.keyframes += 1


def _locate(query: Query, loaded: LoadedMap) -> Localization:
    found = loaded.locates.locate(query)
    return Localization(**{field.name: getattr(found, field.name) for field in fields(Localization)})


def _continue_session(
    saved: _Saved | None, request: KeyframeRequest, crowded: bool, loaded: LoadedMap
) -> tuple[KeyframeAnswer, _Saved]:
    """Cached matches hold one map's point ids, so the state starts afresh on any other map."""
    state = pickle.loads(saved[1]) if saved and saved[0] == loaded.version else SessionState()
    answer = SessionLocalizer(loaded.locates, loaded.locator, state).localize(request, crowded)
    return answer, (loaded.version, pickle.dumps(state))
