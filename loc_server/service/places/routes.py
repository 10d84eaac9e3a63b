"""The routes under /v1 for places, their scans and their scale."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from aiohttp import web
from pydantic import ValidationError

from loc_server.service.access.policy import RIGHTS, SCAN
from loc_server.service.http.guard import HttpGuard, preflight
from loc_server.service.maps import Maps
from loc_server.service.metrics import log_failure
from loc_server.service.places import processes
from loc_server.service.places.messages import (
    FramesRequest,
    PlaceRequest,
    PlaceStatus,
    ScaleRequest,
    ScanStatus,
)
from loc_server.service.places.pictures import draw_points
from loc_server.service.places.place import Place
from loc_server.service.places.scan import Scan
from loc_server.service.places.service import Places
from loc_server.service.statuses import BusyError, UnavailableError, UnknownMapError
from slam_core.errors import InputError
from slam_core.settings import describe_invalid
from slam_io.recordings.scans.format import Entry
from slam_io.recordings.scans.reports import picture_file

_E = TypeVar("_E", bound=Entry)
_THREADS = 8  # They wait for disks and processes, apart from the threads that sessions use.
_NOT_CACHED = {"Cache-Control": "no-store"}


@dataclass(frozen=True)
class _Call:
    """A request that has been admitted and read."""

    rights: frozenset[str]
    path: dict[str, str]
    body: bytes

    def parse(self, kind: type[_E]) -> _E:
        try:
            return kind.model_validate_json(self.body or b"{}")
        except ValidationError as error:
            raise InputError(f"in the body, {describe_invalid(error)}: see docs/scanning.md") from None


_Answer = Entry | dict[str, object] | bytes | None
"""JSON, a JPEG, or nothing to say."""


class PlaceRoutes:
    def __init__(self, maps: Maps, places: Places | None, guard: HttpGuard) -> None:
        """Without `places`, a map can only be scaled."""
        self._maps = maps
        self._folder = places
        self._guard = guard
        self._threads = ThreadPoolExecutor(_THREADS, "places")
        self._scaling = threading.Lock()

    def add_to(self, app: web.Application) -> None:
        routes: list[tuple[str, Callable[[_Call], _Answer], str | None]] = [
            ("rights", self._rights, None),
            ("places", self._list, None),
            ("picture", self._picture, None),
            ("scale", self._scale, SCAN),
            ("rename-place", self._rename, SCAN),
            ("restore-place", self._restore, SCAN),
            ("delete-place", self._delete, SCAN),
            ("scans", self._start_scan, SCAN),
            ("scans/{scan}", self._status, SCAN),
            ("scans/{scan}/frames", self._add_frames, SCAN),
            (r"scans/{scan}/video/{offset:[0-9]{1,15}}", self._add_video, SCAN),
            ("scans/{scan}/finish", self._finish, SCAN),
            ("scans/{scan}/delete", self._delete_scan, SCAN),
            (r"scans/{scan}/pictures/{number:[0-9]{1,3}}", self._scan_picture, SCAN),
        ]
        for route, answer, right in routes:
            path = f"/v1/{route}"
            app.add_routes(
                [web.post(path, partial(self._handle, answer, right)), web.options(path, preflight)]
            )
        app.on_cleanup.append(self._close)

    async def _handle(
        self, answer: Callable[[_Call], _Answer], right: str | None, request: web.Request
    ) -> web.Response:
        """Answer on a thread. A change that has begun is completed, also if the caller hangs up."""
        rights = self._guard.rights(request, right)
        call = _Call(rights, dict(request.match_info), await self._guard.body(request))
        try:
            result = await asyncio.wrap_future(self._threads.submit(answer, call))
        except OSError as error:
            log_failure("change not stored", error)
            raise UnavailableError("the server could not use its disk: try again, or see its log") from None
        if isinstance(result, bytes):
            return web.Response(body=result, content_type="image/jpeg", headers=_NOT_CACHED)
        content = result.model_dump(by_alias=True) if isinstance(result, Entry) else result
        return web.json_response(content or {}, headers=_NOT_CACHED)

    async def _close(self, app: web.Application) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    @property
    def _places(self) -> Places:
        if self._folder is None:
            raise UnknownMapError("this server has no folder of places: start it with one, to scan")
        return self._folder

    @property
    def _writable(self) -> Places:
        self._places.require_writable()
        return self._places

    def _place(self, call: _Call) -> Place:
        return self._places.catalogue.find(call.parse(PlaceRequest).map)

    def _scan(self, call: _Call) -> tuple[Place, Scan]:
        return self._places.catalogue.find_scan(call.path["scan"])

    def _rights(self, call: _Call) -> _Answer:
        return {right: right in call.rights for right in RIGHTS} | {"places": self._folder is not None}

    def _list(self, call: _Call) -> _Answer:
        places = self._places
        may_scan = SCAN in call.rights and not places.read_only
        listed = (PlaceStatus.of(places, place, may_scan) for place in places.catalogue.places)
        return {
            "places": [status.model_dump(by_alias=True) for status in listed if may_scan or status.served],
            "mayScan": may_scan,
            "limits": {"scanS": places.limits.scan_s, "scanBytes": places.limits.scan_bytes},
            "warning": places.warning if SCAN in call.rights else None,
        }

    def _picture(self, call: _Call) -> _Answer:
        place = self._place(call)
        covers = (picture_file(scan.folder, 0) for scan in place.scans.values() if scan.is_built)
        if cover := next((cover for cover in covers if cover.is_file()), None):
            return cover.read_bytes()
        return draw_points(self._maps[place.id].store)

    def _scale(self, call: _Call) -> _Answer:
        asked = call.parse(ScaleRequest)
        served = self._maps[asked.map]
        with ExitStack() as stack:
            if not self._scaling.acquire(blocking=False):
                raise BusyError("a map is being scaled: try again in a moment")
            stack.callback(self._scaling.release)
            if asked.revision not in ("", served.revision):
                raise InputError("the map has changed since the points were marked: mark them again")
            frame_id = served.store.manifest.frame_id
            if self._folder and any(place.id == served.name for place in self._folder.catalogue.places):
                place = self._writable.catalogue.find(served.name)
                stack.enter_context(self._places.changing(place))
                stack.enter_context(place.versions.changing())
            processes.scale_map(served.store.folder, frame_id, np.array(asked.points), asked.metres)
        served.refresh()
        return None

    def _rename(self, call: _Call) -> None:
        self._writable.catalogue.rename(self._place(call), call.parse(PlaceRequest).name)

    def _restore(self, call: _Call) -> None:
        self._writable.restore(self._place(call))

    def _delete(self, call: _Call) -> None:
        self._writable.delete(self._place(call))

    def _start_scan(self, call: _Call) -> _Answer:
        asked = call.parse(PlaceRequest)
        place = self._place(call) if asked.map else asked.name
        return ScanStatus.of(self._places, *self._writable.start_scan(place, asked.video_bytes))

    def _status(self, call: _Call) -> _Answer:
        return ScanStatus.of(self._places, *self._scan(call))

    def _add_frames(self, call: _Call) -> _Answer:
        sent = call.parse(FramesRequest)
        self._writable.add_frames(self._scan(call)[1], sent.batch(), [frame.jpeg for frame in sent.frames])
        return self._status(call)

    def _add_video(self, call: _Call) -> _Answer:
        self._writable.add_video(self._scan(call)[1], int(call.path["offset"]), call.body)
        return self._status(call)

    def _finish(self, call: _Call) -> _Answer:
        self._writable.finish(self._scan(call)[1])
        return self._status(call)

    def _delete_scan(self, call: _Call) -> None:
        self._writable.delete_scan(*self._scan(call))

    def _scan_picture(self, call: _Call) -> _Answer:
        path = picture_file(self._scan(call)[1].folder, int(call.path["number"]))
        if not path.is_file():
            raise UnknownMapError("the scan has no such picture: its outcome lists them")
        return path.read_bytes()
