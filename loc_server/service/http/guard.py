"""What every HTTP port does for each request: tokens, bounded bodies, errors and CORS."""

import asyncio

from aiohttp import web
from aiohttp.typedefs import Handler

from loc_server.service.access.policy import ANNOTATE, Access
from loc_server.service.core import Core
from loc_server.service.http.listener import admitted
from loc_server.service.statuses import BusyError, IdleError
from slam_core.errors import LimitError
from slam_core.wire.channels import MAX_REQUEST_BYTES

_MAX_BODY_BYTES = MAX_REQUEST_BYTES * 4 // 3  # The same image, in base64.
_CORS_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST, DELETE",
    "Access-Control-Allow-Headers": "Accept, Authorization, Content-Type",
    "Access-Control-Max-Age": "600",  # By default a browser asks again every 5 s, which delays a keyframe.
}
_STATUS_HEADERS = {401: {"WWW-Authenticate": 'Bearer realm="anchorslam"'}, 429: {"Retry-After": "1"}}


class HttpGuard:
    def __init__(
        self, core: Core, access: Access, cors_origins: tuple[str, ...], routes: str, max_uploads: int
    ) -> None:
        """`routes` names the valid routes, for the message that a request to any other gets."""
        self._core = core
        self._access = access
        self._cors_origins = cors_origins
        self._routes = routes
        self._max_uploads = max_uploads
        self._uploads = 0

    def application(self) -> web.Application:
        return web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=[self._respond])

    def admit(self, request: web.Request, to_annotate: bool = False) -> bool:
        """Refuse a caller who lacks the token for the call. Otherwise say whether it may annotate."""
        return ANNOTATE in self.rights(request, ANNOTATE if to_annotate else None)

    def rights(self, request: web.Request, needed: str | None) -> frozenset[str]:
        """Check the token as `Access.rights` does, and exempt the connection from eviction."""
        rights = self._access.rights(request.headers.get("Authorization", ""), needed)
        admitted(request)
        return rights

    def allows_origin(self, origin: str) -> bool:
        return origin in self._cors_origins or "*" in self._cors_origins

    async def body(self, request: web.Request) -> bytes:
        """Read the body, within the limits on its size, its time and the uploads at once."""
        idle_s = self._core.limits.idle_s
        too_large = LimitError(
            f"the request is over the limit of {_MAX_BODY_BYTES:,} bytes: shrink the image"
        )
        if (request.content_length or 0) > _MAX_BODY_BYTES:
            raise too_large
        if self._uploads >= self._max_uploads:
            raise BusyError(f"the server is at its limit of {self._max_uploads} uploads: try again later")
        self._uploads += 1
        try:
            return await asyncio.wait_for(request.read(), idle_s)
        except web.HTTPRequestEntityTooLarge:
            raise too_large from None
        except TimeoutError:
            raise IdleError(f"the upload took longer than the limit of {idle_s:g} s") from None
        finally:
            self._uploads -= 1

    @web.middleware
    async def _respond(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            response = await handler(request)
        except web.HTTPException as error:
            response = web.json_response(
                {"error": f"{error.reason}: use {self._routes}"}, status=error.status
            )
        except Exception as error:
            status = self._core.report(error)
            response = web.json_response(
                {"error": status.message}, status=status.http, headers=_STATUS_HEADERS.get(status.http)
            )
        if self._cors_origins:
            response.headers.add("Vary", "Origin")
        origin = "*" if "*" in self._cors_origins else request.headers.get("Origin")
        if origin and self.allows_origin(origin):
            response.headers.update({"Access-Control-Allow-Origin": origin, **_CORS_HEADERS})
        return response


async def preflight(request: web.Request) -> web.Response:
    return web.Response(status=204)
