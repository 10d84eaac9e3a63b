"""Admission of gRPC calls, before any of their messages is read.

gRPC's own cap on concurrent calls counts those without a token too, so the server does its own counting.
"""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeAlias

import grpc

from loc_server.service.access.lobby import Lobby
from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.statuses import BusyError, UnauthenticatedError

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
_Handler: TypeAlias = "grpc.RpcMethodHandler[Any, Any]"


class Admission(grpc.aio.ServerInterceptor):
    """Limits the open calls. Health and reflection calls without a token have their own limit, a `Lobby`."""

    def __init__(self, core: Core, access: Access, guarded_service: str) -> None:
        self._core = core
        self._access = access
        self._guarded = f"/{guarded_service}/"
        # A session has its stream, a waiting Describe and an edit. The rest is for single images and health.
        self._limit = 3 * core.limits.sessions + core.limits.queue + 16
        self._calls: set[asyncio.Task[Any]] = set()
        self._lobby = Lobby()

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[_Handler | None]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> _Handler | None:
        if (handler := await continuation(handler_call_details)) is None:
            return None
        guarded = handler_call_details.method.startswith(self._guarded)
        try:
            self._access.admit(str(dict(handler_call_details.invocation_metadata).get("authorization", "")))
        except UnauthenticatedError as error:
            return self._refusing(error) if guarded else self._in_lobby(handler)
        return self._counted(handler) if guarded or self._access.tokens else self._in_lobby(handler)

    def _counted(self, handler: _Handler) -> _Handler:
        if len(self._calls) >= self._limit:
            return self._refusing(BusyError(f"the server is at its limit of {self._limit} calls: try again"))
        call = asyncio.current_task()  # gRPC runs a call's interceptors and its handler in one task.
        assert call is not None
        self._calls.add(call)
        call.add_done_callback(self._calls.discard)
        return handler

    def _refusing(self, error: Exception) -> _Handler:
        async def refuse(requests: object, context: Context) -> None:
            await self._abort(context, error)

        return grpc.stream_stream_rpc_method_handler(refuse)

    def _in_lobby(self, handler: _Handler) -> _Handler:
        """Wrap the handler as a stream, so that its call can be evicted even before its first message."""

        async def run(requests: AsyncIterator[Any], context: Context) -> None:
            try:
                async with asyncio.timeout(None) as stay:
                    self._lobby.enter(stay, context.peer().rpartition(":")[0], lambda: stay.reschedule(0))
                    await _run(handler, requests, context)
            except TimeoutError:
                await self._abort(context, BusyError("too many calls without a token are open: send one"))
            finally:
                self._lobby.leave(stay)

        return grpc.stream_stream_rpc_method_handler(
            run, handler.request_deserializer, handler.response_serializer
        )

    async def _abort(self, context: Context, error: Exception) -> None:
        status = self._core.report(error)
        await context.abort(status.grpc, status.message)


async def _run(handler: _Handler, requests: AsyncIterator[Any], context: Context) -> None:
    """Run a handler of any of gRPC's four kinds on a bidirectional stream."""
    method: Any = handler.unary_unary or handler.unary_stream or handler.stream_unary or handler.stream_stream
    if (request := requests if handler.request_streaming else await anext(requests, None)) is None:
        await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no message: send one")
    if inspect.isasyncgenfunction(method):
        async for answer in method(request, context):
            await context.write(answer)
    elif (answer := await method(request, context)) is not None:
        await context.write(answer)
