"""The --http port, which speaks GeoPose under the same limits and tokens as gRPC."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.http.geopose import GeoPoseRequest
from loc_server.service.http.guard import HttpGuard, preflight
from loc_server.service.http.listener import listening
from slam_core.errors import InputError
from slam_core.runtime.addresses import Address

_PATHS = ("/geopose", "/localize/geopose")
_log = logging.getLogger("anchorslam")


@asynccontextmanager
async def serving_http(
    core: Core, address: Address, access: Access, cors_origins: tuple[str, ...]
) -> AsyncIterator[Address]:
    _check_maps(core)
    guard = HttpGuard(core, access, cors_origins, " or ".join(_PATHS), core.limits.queue)
    app = guard.application()
    routes = _Routes(core, guard)
    for path in _PATHS:
        app.add_routes(
            [web.get(path, routes.status), web.post(path, routes.localize), web.options(path, preflight)]
        )
    async with listening(app, address, access.certificate) as bound:
        yield bound


def _check_maps(core: Core) -> None:
    frames = {name: core.maps[name].store.manifest.frame for name in core.maps.names}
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
    def __init__(self, core: Core, guard: HttpGuard) -> None:
        self._core = core
        self._guard = guard

    async def status(self, request: web.Request) -> web.Response:
        return web.json_response({"status": "running"})

    async def localize(self, request: web.Request) -> web.Response:
        self._guard.admit(request)
        version = re.search(
            r"vnd\.oscp\+json\s*;\s*version\s*=\s*\"?(\d{1,4})", request.headers.get("Accept", "")
        )
        if version and version[1] != "2":
            raise InputError(
                f"GeoPose version {version[1]} is not spoken: accept application/vnd.oscp+json;version=2.0"
            )
        served = self._core.maps[request.query.get("map", "")]
        asked = await asyncio.to_thread(GeoPoseRequest.parse, await self._guard.body(request))
        query = await asyncio.to_thread(asked.query)  # It may decode and turn a large picture.
        answer, manifest = await self._core.localize(served, query)
        if manifest.frame.origin is None:
            raise InputError(f"the map {served.name} is not geo-registered: name another with ?map=")
        if answer.fix is None:
            return web.json_response(
                {"id": asked.id, "timestamp": asked.timestamp, "error": answer.reason}, status=404
            )
        return web.json_response(asked.response(answer.fix, manifest.frame.origin, manifest.fit))
