"""The gRPC methods of the Localization service."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from loc_server.service.access.policy import Access
from loc_server.service.calls import Calls
from loc_server.service.core import Core
from loc_server.service.rpc.admission import Context
from loc_server.service.statuses import IdleError
from slam_core.errors import InputError
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationServicer


class Servicer(LocalizationServicer):
    def __init__(self, core: Core, access: Access) -> None:
        self._core = core
        self._access = access
        self._calls = Calls(core)
        self._draining = False
        self._waiting = set[asyncio.Timeout]()

    def drain(self) -> None:
        """End each session as soon as it has no request in the server. Its client will reconnect."""
        self._draining = True
        self._calls.drain()
        for wait in self._waiting:
            if not wait.expired():
                wait.reschedule(0)

    async def Track(self, requests: object, context: Context) -> None:
        async with self._guarded(context):
            with self._core.session() as session:
                await context.send_initial_metadata((("anchorslam-session", "open"),))
                while message := await self._next(context):
                    await self._write(context, await self._calls.track(session, message))
        if self._draining:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the server is shutting down: reconnect")

    async def Localize(self, request: pb.LocalizeRequest, context: Context) -> pb.LocalizeAnswer:
        async with self._guarded(context):
            return await self._calls.localize(request)

    async def Describe(self, request: pb.DescribeRequest, context: Context) -> pb.Description:
        async with self._guarded(context) as may_annotate:
            return await self._calls.describe(request, may_annotate)

    async def FetchSurface(self, request: pb.SurfaceRequest, context: Context) -> pb.SurfaceAnswer:
        async with self._guarded(context):
            return await self._calls.fetch_surface(request)

    async def Annotate(self, request: pb.AnnotateRequest, context: Context) -> pb.Annotation:
        async with self._guarded(context, to_annotate=True):
            return await self._calls.annotate(request)

    async def RemoveAnnotation(
        self, request: pb.RemoveAnnotationRequest, context: Context
    ) -> pb.RemoveAnnotationAnswer:
        async with self._guarded(context, to_annotate=True):
            return await self._calls.remove_annotation(request)

    async def _next(self, context: Context) -> pb.KeyframeRequest | None:
        """The session's next request. None if the client has finished, or the server is draining."""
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
    async def _guarded(self, context: Context, to_annotate: bool = False) -> AsyncIterator[bool]:
        """Check the token, yield whether it may annotate, and turn the block's errors into statuses."""
        try:
            metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
            yield self._access.admit(str(metadata.get("authorization", "")), to_annotate)
        except grpc.aio.BaseError:  # The client has gone.
            raise asyncio.CancelledError from None
        except Exception as error:
            malformed = InputError("the message is not valid protobuf")
            status = self._core.report(malformed if isinstance(error, DecodeError) else error)
            await context.abort(status.grpc, status.message)
