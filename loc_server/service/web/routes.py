"""The routes under /v1, whose bodies are the messages of protos/ in their JSON mapping."""

import asyncio
from typing import TypeVar

from aiohttp import web
from google.protobuf import json_format
from google.protobuf.message import Message

from loc_server.service.calls import Calls
from loc_server.service.core import Core
from loc_server.service.http.guard import HttpGuard, preflight
from loc_server.service.web.sessions import Handles
from slam_core.errors import InputError
from slam_core.wire.generated import localization_pb2 as pb

_M = TypeVar("_M", bound=Message)
_INLINE_BYTES = 2**18  # Longer JSON is handled in a thread, as it would hold up every other request.


class Routes:
    def __init__(self, core: Core, guard: HttpGuard) -> None:
        self._core = core
        self._guard = guard
        self._calls = Calls(core)
        self._handles = Handles(core)

    def add_to(self, app: web.Application) -> None:
        for route in (
            web.post("/v1/sessions", self._open),
            web.post("/v1/sessions/{handle}/track", self._track),
            web.delete("/v1/sessions/{handle}", self._close),
            web.post("/v1/localize", self._localize),
            web.post("/v1/describe", self._describe),
            web.post("/v1/surface", self._surface),
            web.post("/v1/annotate", self._annotate),
            web.post("/v1/remove-annotation", self._remove_annotation),
        ):
            app.add_routes([route, web.options(route.path, preflight)])
        app.on_shutdown.append(self._drain)
        app.on_cleanup.append(self._close_all)

    async def _open(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        handle = self._handles.open(_owner(request))
        return _answer(pb.SessionHandle(handle=handle, idle_s=self._core.limits.idle_s))

    async def _track(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        with self._handles.using(request.match_info["handle"], _owner(request)) as session:
            return _answer(await self._calls.track(session, await self._read(request, pb.KeyframeRequest())))

    async def _close(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        self._handles.close(request.match_info["handle"], _owner(request))
        return web.Response(status=204)

    async def _localize(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        return _answer(await self._calls.localize(await self._read(request, pb.LocalizeRequest())))

    async def _describe(self, request: web.Request) -> web.Response:
        may_annotate = self._guard.admit(request)
        described = await self._calls.describe(await self._read(request, pb.DescribeRequest()), may_annotate)
        return await asyncio.to_thread(_answer, described)

    async def _surface(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        tiles = await self._calls.fetch_surface(await self._read(request, pb.SurfaceRequest()))
        return await asyncio.to_thread(_answer, tiles)

    async def _annotate(self, request: web.Request) -> web.Response:
        self._guard.admit(request, to_annotate=True)
        return _answer(await self._calls.annotate(await self._read(request, pb.AnnotateRequest())))

    async def _remove_annotation(self, request: web.Request) -> web.Response:
        self._guard.admit(request, to_annotate=True)
        asked = await self._read(request, pb.RemoveAnnotationRequest())
        return _answer(await self._calls.remove_annotation(asked))

    async def _read(self, request: web.Request, message: _M) -> _M:
        if len(body := await self._guard.body(request)) > _INLINE_BYTES:
            return await asyncio.to_thread(_parse, body, message)
        return _parse(body, message)

    async def _drain(self, app: web.Application) -> None:
        self._calls.drain()

    async def _close_all(self, app: web.Application) -> None:
        self._handles.close_all()


def _owner(request: web.Request) -> str:
    return request.headers.get("Authorization", "")


def _parse(body: bytes, message: _M) -> _M:
    """Parse JSON into the message. Unknown fields are skipped, as they are on the binary wire."""
    try:
        if not body.lstrip().startswith(b"{"):
            raise ValueError("it is not an object")
        return json_format.Parse(body, message, ignore_unknown_fields=True)
    except (json_format.Error, ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = " ".join(str(error)[:200].split()).rstrip(".")
        raise InputError(
            f"the body is not a {message.DESCRIPTOR.name} ({cause}): use protobuf's JSON mapping"
        ) from None


def _answer(message: Message) -> web.Response:
    """The message as JSON, compressed if the client accepts that: numbers in text shrink to a third."""
    response = web.json_response(
        text=json_format.MessageToJson(message, indent=None), headers={"Cache-Control": "no-store"}
    )
    if not isinstance(message, pb.SessionHandle):
        response.enable_compression()
    return response
