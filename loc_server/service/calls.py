"""The calls of protos/, from protobuf message to protobuf message, whichever transport carries them."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from loc_server.search.locator import Query
from loc_server.service.core import Core, Session
from loc_server.service.maps import ServedMap
from loc_server.service.metrics import log_failure
from loc_server.service.statuses import BusyError, UnavailableError
from loc_server.service.surface import surface_near
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb

_T = TypeVar("_T")
_LONG_POLL_S = 20.0  # Under the 30 s after which proxies commonly drop a silent request.
_CHECK_EVERY_S = 0.1


class Calls:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._draining = False
        self._long_polls = 0

    def drain(self) -> None:
        """Answer at once the calls that are waiting for a new revision."""
        self._draining = True

    async def track(self, session: Session, request: pb.KeyframeRequest) -> pb.KeyframeAnswer:
        answer, manifest = await session.answer(
            self._core.maps[request.map], decode.keyframe_request(request)
        )
        return encode.keyframe_answer(answer, manifest.frame.origin)

    async def localize(self, request: pb.LocalizeRequest) -> pb.LocalizeAnswer:
        served = self._core.maps[request.map]
        query = Query(decode.image(request.image), decode.prior(request.prior))
        answer, manifest = await self._core.localize(served, query)
        return encode.localize_answer(answer, manifest.frame.origin)

    async def describe(self, request: pb.DescribeRequest, may_annotate: bool) -> pb.Description:
        served = self._core.maps[request.map]
        if request.known_revision:
            await self._change_from(served, request.known_revision)
        return await asyncio.to_thread(
            lambda: encode.description(served.describe(request.max_points, request.max_views), may_annotate)
        )

    async def fetch_surface(self, request: pb.SurfaceRequest) -> pb.SurfaceAnswer:
        return await asyncio.to_thread(surface_near, self._core.maps[request.map].store, request)

    async def annotate(self, request: pb.AnnotateRequest) -> pb.Annotation:
        annotation = decode.annotation(request.annotation)
        served = self._core.maps[request.map]
        if request.replace:
            await self._store(partial(served.replace_annotation, annotation))
        else:
            has_id = bool(request.annotation.id)
            annotation = await self._store(partial(served.add_annotation, annotation, has_id))
        return encode.annotation(annotation)

    async def remove_annotation(self, request: pb.RemoveAnnotationRequest) -> pb.RemoveAnnotationAnswer:
        await self._store(partial(self._core.maps[request.map].remove_annotation, request.id))
        return pb.RemoveAnnotationAnswer()

    async def _store(self, edit: Callable[[], _T]) -> _T:
        """Make an edit, and return once it is on disk. One that timed out may still be made later."""
        try:
            async with asyncio.timeout(self._core.limits.work_s):
                return await asyncio.wrap_future(self._core.editor.submit(edit))
        except OSError as error:  # TimeoutError is one.
            log_failure("edit not stored", error)
            raise UnavailableError("the server could not store the edit: try again, or see its log") from None

    async def _change_from(self, served: ServedMap, revision: str) -> None:
        """Wait until the map's revision is another, for a limited time."""
        if self._long_polls >= (limit := self._core.limits.sessions + self._core.limits.queue):
            raise BusyError(f"the server is at its limit of {limit} waiting calls: try again later")
        self._long_polls += 1
        deadline_s = time.monotonic() + _LONG_POLL_S
        try:
            while served.revision == revision and time.monotonic() < deadline_s and not self._draining:
                await asyncio.sleep(_CHECK_EVERY_S)
        finally:
            self._long_polls -= 1
