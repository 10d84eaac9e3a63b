"""The page's own files, read once from the package. No request ever names a path on disk."""

import gzip
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aiohttp import web

import web_client

_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_PAGES = {"index.html": "/", "map.html": "/map"}
_CACHING = "max-age=60"  # Long enough for the worker to reuse the modules that the page has fetched.


@dataclass(frozen=True)
class _File:
    content: bytes
    content_type: str
    links: str

    async def get(self, request: web.Request) -> web.Response:
        tag = f'W/"{hashlib.sha256(self.content).hexdigest()[:16]}"'
        headers = {"ETag": tag, "Cache-Control": _CACHING, "Vary": "Accept-Encoding"}
        headers |= {"Link": self.links} if self.links else {}
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers=headers)
        body = self.content
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body = _compressed(body)
            headers["Content-Encoding"] = "gzip"
        return web.Response(body=body, content_type=self.content_type, charset="utf-8", headers=headers)


def add_files(app: web.Application) -> None:
    folder = Path(web_client.__file__).parent
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.suffix in _TYPES}
    for name, path in paths.items():
        file = _File(path.read_bytes(), _TYPES[path.suffix], _preloads(paths) if name == "index.html" else "")
        app.router.add_get(_PAGES.get(name, f"/{name}"), file.get)


def _preloads(names: Iterable[str]) -> str:
    """A Link header for the AR page's modules. Found import by import, they take a dozen round trips."""
    modules = (name for name in sorted(names) if name.endswith(".js") and not name.startswith("map/"))
    return ", ".join(f"<{name}>; rel=modulepreload" for name in modules)


@cache
def _compressed(content: bytes) -> bytes:
    return gzip.compress(content)
