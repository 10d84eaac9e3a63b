"""The three.js example as an app of another origin would run it, and where it drew its robots' lamps."""

import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_lab.web.numbered import RECORDER
from slam_lab.web.page import OpenPage

LAMP_HEIGHT = 0.35
"""Of the middle of the lamp in robot.gltf, above its feet."""
LAMP_RECORDER = f"{RECORDER} {{ {Path(__file__).with_name('lamps.js').read_text()} }}"
"""A script for `Browser.open`, which keeps what `rendered_frames` reads."""

_LAMP_RADIUS = 0.026  # To its corners.
_REACH_PX = 20  # Lit pixels this near to where a lamp should be are taken for that lamp's.


@dataclass(frozen=True, eq=False)
class Rendered:
    number: int
    lit: Floats
    """(n, 2): the pixels that have the lamps' colour."""

    def misses_px(self, lamps: Floats, world_from_camera: Rigid, camera: Camera) -> Floats:
        """How far from its true pixel each lamp was drawn. Infinite if it was not, and NaN out of view.

        A lit pixel counts for the lamp that should be nearest to it.
        """
        in_camera = world_from_camera.inverse().apply(lamps)
        pixels = camera.pixels(in_camera[:, :2] / in_camera[:, 2:])
        radii_px = camera.focal_px * _LAMP_RADIUS / in_camera[:, 2]
        margins_px = np.minimum(pixels, (camera.width, camera.height) - pixels).min(axis=1)
        gaps_px = np.linalg.norm(self.lit[:, None] - pixels, axis=2) - radii_px
        misses_px = np.full(len(lamps), np.nan)
        for lamp in np.flatnonzero((radii_px > 0) & (margins_px > radii_px)):
            own = self.lit[(gaps_px.argmin(axis=1) == lamp) & (gaps_px[:, lamp] < _REACH_PX)]
            misses_px[lamp] = np.linalg.norm(own.mean(axis=0) - pixels[lamp]) if len(own) else np.inf
        return misses_px


def rendered_frames(page: OpenPage) -> list[Rendered]:
    return [Rendered(each["number"], np.reshape(each["lit"], (-1, 2))) for each in page.evaluate("rendered")]


def lay_out(folder: Path, checkout: Path, library: str) -> None:
    """Make the example's site in a folder. It imports anchorslam from `library`, a server's root URL."""
    example = checkout / "examples/three"
    for target in (example / "main.js", example / "robot.gltf", checkout / "node_modules/three"):
        (folder / target.name).symlink_to(target)
    imports = {
        "anchorslam": f"{library}anchorslam.js",
        "anchorslam/three": f"{library}anchorslam-three.js",
        "three": "./three/build/three.module.js",
        "three/addons/": "./three/examples/jsm/",
    }
    import_map = f'<script type="importmap">{json.dumps({"imports": imports})}</script>'
    page = (example / "index.html").read_text()
    (folder / "index.html").write_text(page.replace("<script", f"{import_map}<script"))


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *arguments: Sequence[object]) -> None:
        pass


@contextmanager
def static_site(folder: Path) -> Iterator[str]:
    """Serve a folder's files on loopback, and give their origin."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietHandler, directory=str(folder))) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
