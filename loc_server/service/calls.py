"""The calls of protos/, from message to message, whichever transport carries them."""

import asyncio
import time

from loc_server.search.locator import Query
from loc_server.service.core import Core, Session
from loc_server.service.maps import ServedMap
from loc_server.service.work.scheduler import BusyError
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb

_LONG_POLL_S, _CHECK_EVERY_S = 20.0, 0.1


class Calls:
    def __init__(self, core: Core) -> None:
        self._core, self._draining, self._long_polls = core, False, 0

    def drain(self) -> None:
        """Answer the calls that wait for a new revision now."""
        self._draining = True

    async def track(self, session: Session, request: pb.KeyframeRequest) -> pb.KeyframeAnswer:
        served = self._core.maps[request.map]
        answer = await session.answer(served, decode.keyframe_request(request))
        return encode.keyframe_answer(answer, served.locator.atlas.frame.origin)

    async def localize(self, request: pb.LocalizeRequest) -> pb.LocalizeAnswer:
        served = self._core.maps[request.map]
        query = Query(decode.image(request.image), decode.prior(request.prior))
        return encode.localize_answer(
            await self._core.localize(served, query), served.locator.atlas.frame.origin
        )

    async def describe(self, request: pb.DescribeRequest, may_annotate: bool) -> pb.Description:
        served = self._core.maps[request.map]
        if request.known_revision:
            await self._change_from(served, request.known_revision)
        return await asyncio.to_thread(
            lambda: encode.description(served.describe(request.max_points, request.max_views), may_annotate)
        )

    async def annotate(self, request: pb.AnnotateRequest) -> pb.Annotation:
        annotation = decode.annotation(request.annotation)
        await asyncio.to_thread(self._core.maps[request.map].annotate, annotation, request.replace)
        return encode.annotation(annotation)

    async def remove_annotation(self, request: pb.RemoveAnnotationRequest) -> pb.RemoveAnnotationAnswer:
        await asyncio.to_thread(self._core.maps[request.map].remove_annotation, request.id)
        return pb.RemoveAnnotationAnswer()

    async def _change_from(self, served: ServedMap, revision: str) -> None:
        """Wait until the map's revision is another, for a limited time."""
        if self._long_polls >= (limit := self._core.limits.sessions + self._core.limits.queue):
            raise BusyError(f"the server is at its limit of {limit} waiting calls: try again later")
        self._long_polls, deadline_s = self._long_polls + 1, time.monotonic() + _LONG_POLL_S
        try:
            while served.revision == revision and time.monotonic() < deadline_s and not self._draining:
                await asyncio.sleep(_CHECK_EVERY_S)
        finally:
            self._long_polls -= 1
