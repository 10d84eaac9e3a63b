"""The pages' own files, read once from the package. No request ever names a path on disk."""

import gzip
import hashlib
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aiohttp import web

import web_client

_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_MODULE = re.compile(
    r'(?:from |src=|new Worker\(new URL\()"([^"]+\.js)"(?! \*/)'
)  # JSDoc imports load nothing.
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
    """Serve each file at its own path, but a page without its suffix, and index.html at the root."""
    folder = Path(web_client.__file__).parent
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.suffix in _TYPES}
    contents = {name: path.read_bytes() for name, path in paths.items()}
    for name, path in paths.items():
        is_page = path.suffix == ".html"
        file = _File(contents[name], _TYPES[path.suffix], _preloads(name, contents) if is_page else "")
        app.router.add_get("/" if name == "index.html" else f"/{name.removesuffix('.html')}", file.get)


def _preloads(page: str, contents: Mapping[str, bytes]) -> str:
    """A Link header for a page's modules. Found import by import, they take a dozen round trips."""
    found = [page]
    for name in found:
        for reference in _MODULE.findall(contents[name].decode()):
            module = posixpath.normpath(posixpath.join(posixpath.dirname(name), reference))
            if module in contents and module not in found:
                found.append(module)
    return ", ".join(f"<{name}>; rel=modulepreload" for name in found[1:])


@cache
def _compressed(content: bytes) -> bytes:
    return gzip.compress(content)
