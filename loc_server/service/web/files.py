"""The page's own files, read once from the package. No request ever names a path on disk."""

import gzip
import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aiohttp import web

import web_client

_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_PAGES = {"/index.html": "/", "/map.html": "/map"}


@dataclass(frozen=True)
class _File:
    content: bytes
    content_type: str

    async def get(self, request: web.Request) -> web.Response:
        tag = f'W/"{hashlib.sha256(self.content).hexdigest()[:16]}"'
        headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers=headers)
        body = self.content
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = _compressed(body), "gzip"
        return web.Response(body=body, content_type=self.content_type, charset="utf-8", headers=headers)


def add_files(app: web.Application) -> None:
    folder = Path(web_client.__file__).parent
    for path in folder.rglob("*"):
        if path.suffix in _TYPES:
            route = f"/{path.relative_to(folder).as_posix()}"
            app.router.add_get(_PAGES.get(route, route), _File(path.read_bytes(), _TYPES[path.suffix]).get)


@cache
def _compressed(content: bytes) -> bytes:
    return gzip.compress(content)
