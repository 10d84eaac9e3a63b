"""What the --http port serves, GeoPose under the same limits and tokens as gRPC, and the --metrics port."""

import asyncio
import logging
import re
from functools import partial

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.http.geopose import GeoPoseRequest
from loc_server.service.http.guard import HttpGuard, preflight
from slam_core.errors import InputError

_PATHS = ("/geopose", "/localize/geopose")
_VERSION = re.compile(r'vnd\.oscp\+json\s*;\s*version\s*=\s*"?(\d{1,4})')
_log = logging.getLogger("anchorslam")


def metrics_application(core: Core) -> web.Application:
    """Prometheus metrics on every path, with no token."""

    async def scrape(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, core.metrics.registry)  # It reads /proc for each worker.
        return web.Response(body=body, headers={"Content-Type": content_type})

    app = web.Application()
    app.router.add_get("/{path:.*}", scrape)
    return app


def geopose_application(core: Core, access: Access, cors_origins: tuple[str, ...]) -> web.Application:
    _check_maps(core)
    guard = HttpGuard(core, access, cors_origins, " or ".join(_PATHS), core.limits.queue)
    app = guard.application()
    localize = partial(_localize, core, guard)
    for path in _PATHS:
        app.add_routes([web.get(path, _status), web.post(path, localize), web.options(path, preflight)])
    return app


def _check_maps(core: Core) -> None:
    frames = {served.name: served.store.manifest.frame for served in core.maps.served}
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


async def _status(request: web.Request) -> web.Response:
    return web.json_response({"status": "running"})


async def _localize(core: Core, guard: HttpGuard, request: web.Request) -> web.Response:
    guard.admit(request)
    if (version := _VERSION.search(request.headers.get("Accept", ""))) and version[1] != "2":
        raise InputError(
            f"GeoPose version {version[1]} is not spoken: accept application/vnd.oscp+json;version=2.0"
        )
    served = core.maps[request.query.get("map", "")]
    asked = await asyncio.to_thread(GeoPoseRequest.parse, await guard.body(request))
    query = await asyncio.to_thread(asked.query)  # It may decode and turn a large picture.
    answer, manifest = await core.localize(served, query)
    if manifest.frame.origin is None:
        raise InputError(f"the map {served.name} is not geo-registered: name another with ?map=")
    if answer.fix is None:
        failure = {"id": asked.id, "timestamp": asked.timestamp, "error": answer.reason}
        return web.json_response(failure, status=404)
    return web.json_response(asked.response(answer.fix, manifest.frame.origin, manifest.fit))
