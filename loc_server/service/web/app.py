"""The web port: which hosts and origins it answers, and what it lets a browser do."""

import ipaddress
import re
from collections.abc import Sequence

from aiohttp import web
from aiohttp.typedefs import Handler

from loc_server.service.access.policy import Access
from loc_server.service.core import Core
from loc_server.service.http.guard import HttpGuard
from loc_server.service.places.routes import PlaceRoutes
from loc_server.service.places.service import Places
from loc_server.service.statuses import ForbiddenError
from loc_server.service.web.files import add_files
from loc_server.service.web.routes import Routes

_POLICY = (
    "default-src 'none'; script-src 'self'; worker-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "media-src blob:; connect-src 'self'; base-uri 'none'; form-action 'none'"
)
_ORIGIN = re.compile(r"\*|[a-z][\w+.-]*://[\w.:\[\]-]+", re.ASCII)
_HEADERS = {
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # With "no-referrer", browsers may send `Origin: null` even to us.
    "X-Content-Type-Options": "nosniff",
}


def web_application(
    core: Core, access: Access, cors_origins: tuple[str, ...], hosts: Sequence[str], places: Places | None
) -> web.Application:
    certified = access.certificate.host_names if access.certificate else []
    names = {name.lower() for name in ("localhost", *hosts, *certified)}
    max_uploads = core.limits.sessions + core.limits.queue
    guard = HttpGuard(core, access, cors_origins, "/, /map or a route of docs/protocol.md", max_uploads)

    @web.middleware
    async def check_caller(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        origin = request.headers.get("Origin")
        if not _is_ours(host, names):
            raise ForbiddenError("this server does not go by that name: use its address, or add --web-host")
        if origin and origin.partition("://")[2].lower() != host and not guard.allows_origin(origin):
            raise ForbiddenError("pages of that origin may not call this server: allow it with --cors")
        return await handler(request)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS | {"Content-Security-Policy": _policy(cors_origins)})

    app = guard.application()
    app.middlewares.append(check_caller)
    app.on_response_prepare.append(add_headers)
    add_files(app)
    Routes(core, guard).add_to(app)
    PlaceRoutes(core.maps, places, guard).add_to(app)
    return app


def _is_ours(host_header: str, names: set[str]) -> bool:
    """Whether the host is one of our names or any IP address. DNS rebinding needs a foreign name."""
    host = host_header[1:].partition("]")[0] if host_header.startswith("[") else host_header.partition(":")[0]
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host in names or f"*.{host.partition('.')[2]}" in names
    return True


def _policy(cors_origins: Sequence[str]) -> str:
    """The content security policy. Pages of the origins that may call us may also frame ours."""
    ancestors = ["'self'", *filter(_ORIGIN.fullmatch, cors_origins)]
    return f"{_POLICY}; frame-ancestors {' '.join(ancestors)}"
