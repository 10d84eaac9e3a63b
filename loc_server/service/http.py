"""The HTTP face of the server, which speaks GeoPose under the same limits and tokens as gRPC."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from loc_server.service.access import Access
from loc_server.service.core import Core
from loc_server.service.geopose import GeoPoseRequest
from loc_server.service.scheduler import BusyError
from loc_server.service.statuses import IdleError, status_of
from slam_core.errors import InputError, LimitError
from slam_core.runtime.addresses import Address
from slam_core.wire.channels import MAX_REQUEST_BYTES

_PATHS = ("/geopose", "/localize/geopose")
_MAX_BODY_BYTES = MAX_REQUEST_BYTES * 4 // 3  # The same image, in base64.
_CORS_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Accept, Authorization, Content-Type",
    "Vary": "Origin",
}
_log = logging.getLogger("anchorslam")


@asynccontextmanager
async def serving_http(
    core: Core, address: Address, access: Access, cors_origins: tuple[str, ...]
) -> AsyncIterator[Address]:
    _check_maps(core)
    routes = _Routes(core, access, cors_origins)
    app = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=[routes.guard])
    for path in _PATHS:
        app.add_routes(
            [
                web.get(path, routes.status),
                web.post(path, routes.localize),
                web.options(path, routes.preflight),
            ]
        )
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, shutdown_timeout=10, auto_decompress=False
    )
    await runner.setup()
    try:
        listener = address.bind()
        await web.SockSite(runner, listener, ssl_context=access.ssl_context()).start()
        yield Address(address.host, listener.getsockname()[1])
    finally:
        await runner.cleanup()


def _check_maps(core: Core) -> None:
    frames = {name: core.maps[name].locator.atlas.frame for name in core.maps.names}
    if not any(frame.origin for frame in frames.values()):
        raise InputError(
            "GeoPose needs a geo-registered map: "
            "build one with GPS, control points or --crs, or leave --http out"
        )
    for name in (name for name, frame in frames.items() if frame.origin and frame.heights != "ellipsoid"):
        _log.warning(
            "GeoPose heights should be ellipsoidal: rebuild with --height-offset",
            extra={"fields": {"map": name}},
        )


class _Routes:
    def __init__(self, core: Core, access: Access, cors_origins: tuple[str, ...]) -> None:
        self._core, self._access, self._cors_origins = core, access, cors_origins
        self._open_posts = 0

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            response = await handler(request)
        except web.HTTPException as error:
            response = web.json_response(
                {"error": f"{error.reason}: use {' or '.join(_PATHS)}"}, status=error.status
            )
        except Exception as error:
            status = status_of(error)
            self._core.metrics.failed(status.grpc.name)
            response = web.json_response({"error": status.message}, status=status.http)
        origin = "*" if "*" in self._cors_origins else request.headers.get("Origin")
        if origin and origin in self._cors_origins:
            response.headers.update({"Access-Control-Allow-Origin": origin, **_CORS_HEADERS})
        return response

    async def preflight(self, request: web.Request) -> web.Response:
        return web.Response(status=204)

    async def status(self, request: web.Request) -> web.Response:
        return web.json_response({"status": "running"})

    async def localize(self, request: web.Request) -> web.Response:
        self._access.admit(request.headers.get("Authorization", ""))
        version = re.search(
            r"vnd\.oscp\+json\s*;\s*version\s*=\s*\"?(\d{1,4})", request.headers.get("Accept", "")
        )
        if version and version[1] != "2":
            raise InputError(
                f"GeoPose version {version[1]} is not spoken: accept application/vnd.oscp+json;version=2.0"
            )
        served = self._core.maps[request.query.get("map", "")]
        manifest = served.locator.atlas.store.manifest
        asked = GeoPoseRequest.parse(await self._body(request))
        if manifest.frame.origin is None:
            raise InputError(f"the map {served.name} is not geo-registered: name another with ?map=")
        answer = await self._core.localize(served, asked.query())
        if answer.fix is None:
            return web.json_response(
                {"id": asked.id, "timestamp": asked.timestamp, "error": answer.reason}, status=404
            )
        return web.json_response(asked.response(answer.fix, manifest.frame.origin, manifest.fit))

    async def _body(self, request: web.Request) -> bytes:
        limits = self._core.limits
        too_large = LimitError(
            f"the request is over the limit of {_MAX_BODY_BYTES:,} bytes: shrink the image"
        )
        if (request.content_length or 0) > _MAX_BODY_BYTES:
            raise too_large
        if self._open_posts >= limits.queue:
            raise BusyError(f"the server is at its limit of {limits.queue} uploads: try again later")
        self._open_posts += 1
        try:
            return await asyncio.wait_for(request.read(), limits.idle_s)
        except web.HTTPRequestEntityTooLarge:
            raise too_large from None
        except TimeoutError:
            raise IdleError(f"the upload took longer than the limit of {limits.idle_s:g} s") from None
        finally:
            self._open_posts -= 1
