"""The gRPC face of the server: protobuf in, protobuf out, and nothing else."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from loc_server.search.locator import Query
from loc_server.service.access import Access
from loc_server.service.admission import Context
from loc_server.service.core import Core
from loc_server.service.statuses import IdleError, status_of
from slam_core.errors import InputError
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationServicer


class Servicer(LocalizationServicer):
    def __init__(self, core: Core, access: Access) -> None:
        self._core, self._access = core, access
        self._draining, self._waiting = False, set[asyncio.Timeout]()

    def drain(self) -> None:
        """End each session as soon as it has no request in the server. Its client will reconnect."""
        self._draining = True
        for wait in self._waiting:
            if not wait.expired():
                wait.reschedule(0)

    async def Track(self, requests: object, context: Context) -> None:
        async with self._guarded(context):
            with self._core.session() as session:
                await context.send_initial_metadata((("anchorslam-session", "open"),))
                while message := await self._next(context):
                    served = self._core.maps[message.map]
                    answer = await session.answer(served, decode.keyframe_request(message))
                    await self._write(
                        context, encode.keyframe_answer(answer, served.locator.atlas.frame.origin)
                    )
        if self._draining:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the server is shutting down: reconnect")

    async def Localize(self, request: pb.LocalizeRequest, context: Context) -> pb.LocalizeAnswer:
        async with self._guarded(context):
            served = self._core.maps[request.map]
            answer = await self._core.localize(
                served, Query(decode.image(request.image), decode.prior(request.prior))
            )
            return encode.localize_answer(answer, served.locator.atlas.frame.origin)

    async def Describe(self, request: pb.DescribeRequest, context: Context) -> pb.Description:
        async with self._guarded(context):
            served = self._core.maps[request.map]
            return await asyncio.to_thread(lambda: encode.description(served.describe(request.max_points)))

    async def Annotate(self, request: pb.AnnotateRequest, context: Context) -> pb.Annotation:
        async with self._guarded(context, to_annotate=True):
            annotation = decode.annotation(request.annotation)
            await asyncio.to_thread(self._core.maps[request.map].annotate, annotation)
            return encode.annotation(annotation)

    async def _next(self, context: Context) -> pb.KeyframeRequest | None:
        idle_s = self._core.limits.idle_s
        try:
            async with asyncio.timeout(0 if self._draining else idle_s) as wait:
                self._waiting.add(wait)
                message = await context.read()
        except TimeoutError:
            if self._draining:
                return None
            raise IdleError(f"the session was idle past the limit of {idle_s:g} s: open a new one") from None
        finally:
            self._waiting.discard(wait)
        return message if isinstance(message, pb.KeyframeRequest) else None

    async def _write(self, context: Context, answer: pb.KeyframeAnswer) -> None:
        try:
            await asyncio.wait_for(context.write(answer), self._core.limits.idle_s)
        except TimeoutError:
            raise IdleError(f"answers went unread past the limit of {self._core.limits.idle_s:g} s") from None

    @asynccontextmanager
    async def _guarded(self, context: Context, to_annotate: bool = False) -> AsyncIterator[None]:
        try:
            metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
            self._access.admit(str(metadata.get("authorization", "")), to_annotate)
            yield
        except grpc.aio.BaseError:  # The client has gone.
            raise asyncio.CancelledError from None
        except Exception as error:
            status = status_of(
                InputError("the message is not valid protobuf") if isinstance(error, DecodeError) else error
            )
            self._core.metrics.failed(status.grpc.name)
            await context.abort(status.grpc, status.message)
