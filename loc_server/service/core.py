"""The server without its transports: admission, limits and scheduling round the algorithms."""

from __future__ import annotations

import logging
import pickle
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import TypeVar

from loc_server.search.locator import Query
from loc_server.service.maps import Maps, ServedMap
from loc_server.service.metrics import Metrics
from loc_server.service.work.scheduler import BusyError, Scheduler
from loc_server.service.work.workers import Job, Workers
from loc_server.session import SessionLocalizer, unanswered
from loc_server.settings import Limits
from slam_core.errors import InputError, LimitError
from slam_core.wire import jpeg
from slam_core.wire.decode import MAX_POSES
from slam_core.wire.messages import KeyframeAnswer, KeyframeRequest, Localization

_T = TypeVar("_T")
_URGENT_REQUESTS = 3  # A client in a place that the map lacks must not go first for ever.
_log = logging.getLogger("anchorslam")


class RateLimit:
    """A token bucket that holds one second's worth."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._tokens, self.last_s = max(per_s, 1.0), time.monotonic()

    def take(self) -> None:
        now_s = time.monotonic()
        self._tokens = min(self._tokens + (now_s - self.last_s) * self._per_s, max(self._per_s, 1.0))
        self.last_s = now_s
        if self._tokens < 1:
            raise BusyError(f"requests came faster than the limit of {self._per_s:g} a second: slow down")
        self._tokens -= 1


class Core:
    def __init__(self, maps: Maps, limits: Limits, workers: int, runner: Workers) -> None:
        self.maps, self.limits, self._runner = maps, limits, runner
        self.scheduler = Scheduler(workers, limits.queue)
        self.metrics = Metrics(lambda: len(self._sessions), lambda: self.scheduler.queued)
        self._sessions: set[Session] = set()
        self._single_images = RateLimit(limits.requests_per_s * workers)

    @contextmanager
    def session(self) -> Iterator[Session]:
        """Open a session for the length of the block, if the limit on sessions allows."""
        if len(self._sessions) >= self.limits.sessions:
            raise BusyError(f"the server is at its limit of {self.limits.sessions} sessions: try again later")
        session, opened_s = Session(self), time.monotonic()
        self._sessions.add(session)
        try:
            yield session
        finally:
            self._sessions.remove(session)
            counts = {"keyframes": session.keyframes, "localized": session.localized}
            _log.info(
                "session closed",
                extra={"fields": counts | {"seconds": round(time.monotonic() - opened_s, 1)}},
            )

    async def run(self, served: ServedMap, job: Job[_T], urgent: bool) -> tuple[_T, float]:
        """Run a job in its turn, and return its result and the milliseconds that it waited."""
        return await self.scheduler.run(partial(self._runner.run, served, job), urgent)

    async def localize(self, served: ServedMap, query: Query) -> Localization:
        received_unix_s = time.time()
        self._single_images.take()
        jpeg.check(query.image)
        located, queue_ms = await self.run(served, partial(_locate, query), urgent=False)
        timings = replace(located.timings, queue_ms=queue_ms, received_unix_s=received_unix_s)
        located = replace(located, timings=timings)
        self.metrics.answered(served.name, located)
        return located


class Session:
    def __init__(self, core: Core) -> None:
        self._core, self.rate = core, RateLimit(core.limits.requests_per_s)
        self.keyframes = self.localized = 0
        self._recent_ids: deque[int] = deque(maxlen=MAX_POSES)
        self._map, self._state = ("", 0), b""
        """The map's name and generation, and the pickled `SessionState`, which only workers open."""

    async def answer(self, served: ServedMap, request: KeyframeRequest) -> KeyframeAnswer:
        received_unix_s, core = time.time(), self._core
        self._check(request)
        if self._map != (current := (served.name, served.generation)):
            self._map, self._state = current, b""
        job = partial(_continue_session, self._state, request, core.scheduler.queued > 0)
        urgent = self.localized == 0 and self.keyframes <= _URGENT_REQUESTS
        try:
            (answer, self._state), queue_ms = await core.run(served, job, urgent)
        except BusyError as error:
            answer = replace(unanswered(request), reason=str(error), refused=True)
            queue_ms = 0.0
        timings = replace(answer.timings, queue_ms=queue_ms, received_unix_s=received_unix_s)
        answer = replace(
            answer,
            timings=timings,
            min_interval_s=self._book_next(),
            revision=served.revision,
        )
        self.localized += answer.fix is not None
        if answer.refused:
            core.metrics.refused(served.name)
        else:
            core.metrics.answered(served.name, answer)
        return answer

    def _book_next(self) -> float:
        """The seconds from this request to the session's next slot. Zero if it need not wait."""
        scheduler, now_s = self._core.scheduler, time.monotonic()
        slot_s = scheduler.timetable.book(id(self), now_s, scheduler.queued)
        return slot_s - self.rate.last_s if slot_s > now_s else 0.0

    def _check(self, request: KeyframeRequest) -> None:
        self.rate.take()
        recent, limit = self._recent_ids, self._core.limits.keyframes
        if self.keyframes >= limit:
            raise LimitError(f"the session is at its limit of {limit} keyframes: open a new one")
        if recent and request.keyframe_id <= recent[-1]:
            raise InputError(
                f"keyframe {request.keyframe_id} is repeated or out of order: use an id above {recent[-1]}"
            )
        forgotten_below = recent[0] if len(recent) == recent.maxlen else 0
        if unknown := [
            k for k in request.poses if k != request.keyframe_id and k not in recent and k >= forgotten_below
        ]:
            raise InputError(
                f"keyframe {unknown[0]} is unknown: give poses only of keyframes sent in this session"
            )
        jpeg.check(request.image)
        recent.append(request.keyframe_id)
        self.keyframes += 1


def _locate(query: Query, served: ServedMap) -> Localization:
    found = served.locates.locate(query)
    return Localization(**{field.name: getattr(found, field.name) for field in fields(Localization)})


def _continue_session(
    state: bytes, request: KeyframeRequest, crowded: bool, served: ServedMap
) -> tuple[KeyframeAnswer, bytes]:
    localizer = SessionLocalizer(served.locates, served.locator, pickle.loads(state) if state else None)
    return localizer.localize(request, crowded), pickle.dumps(localizer.state)
