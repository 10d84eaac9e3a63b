"""Serving a map, and localizing single images in one, here or on a server."""

from __future__ import annotations

import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from anchorslam.api.arguments import (
    Source,
    StrPath,
    check_choice,
    figures_of,
    path_or_none,
    raise_if_cut_short,
    recording_of,
    server_of,
)
from anchorslam.api.progress import OnProgress, reporter
from slam_client.link.stream import connect
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.maps.manifest import read_manifest
from slam_core.wire.channels import Server
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import Jpeg, Localization, Prior
from slam_io.recordings.recording import WORKING_PIXELS, to_grey
from slam_io.recordings.sensors import SensorLogs
from slam_io.recordings.video.connection import LiveSettings
from slam_lab.network.waiting import wait_on_network_thread
from slam_lab.servers import serving

if TYPE_CHECKING:
    from loc_server.search import locator
    from loc_server.search.extraction import StrategyMemory
    from loc_server.settings import SearchSettings

_JPEG_QUALITY = 92  # Of an image that is sent to a server. Lower saves upload time, and costs keypoints.


@contextmanager
def serve(
    map: StrPath,
    *others: StrPath,
    editable: bool = False,
    web: str | None = None,
    workers: int | None = None,
    index: Literal["faiss", "kdforest", "imi", "grids"] = "faiss",
) -> Iterator[Server]:
    """Run a server on a free loopback port while the `with` block runs, and yield its `Server`.

    The server is a process of its own, which ends with yours. Each map is named after its folder, and the
    first is the default. If `editable`, clients may change the content, and every client needs the `token`
    of the yielded `Server`. `web`, such as "127.0.0.1:8080", also serves the pages and the browser library
    there. To reach beyond this machine, run `anchorslam serve`.
    """
    check_choice("index", index, "faiss", "kdforest", "imi", "grids")
    if workers is not None and workers < 1:
        raise InputError(f"a server cannot have {workers} workers: give 1 or more")
    for folder in (map, *others):
        read_manifest(Path(folder))  # A wrong path fails here at once, and as a `MapError`.
    flags = [str(Path(folder).resolve()) for folder in others]
    flags += [
        f"--{name}={value}"
        for name, value in {"web": web, "workers": workers, "index": index}.items()
        if value
    ]
    token = secrets.token_hex(16) if editable else None
    with tempfile.NamedTemporaryFile("w") as tokens:
        if token:
            print(token, "annotate", file=tokens, flush=True)
            flags.append(f"--tokens={tokens.name}")
        with serving(Path(map), *flags) as running:
            yield Server(running.address, token=token)


class Locator:
    """Localizes single images, with no tracking. It is safe to share between threads."""

    def __init__(self, map_folder: StrPath | Server, settings: SearchSettings | None = None) -> None:
        """Search a map in this process, or ask a server, given as a `Server` or as "HOST:PORT"."""
        self._searcher: Server | locator.Locator
        if isinstance(map_folder, Server) or (isinstance(map_folder, str) and _is_address(map_folder)):
            self._searcher = server_of(map_folder)
        else:
            from loc_server.search import locator  # Faiss is slow to load.

            self._searcher = locator.Locator(Path(map_folder), settings)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """Members of the search in this process. They are not public, but older programs may use them."""
            return getattr(vars(self).get("_searcher"), name)

    @property
    def limitation(self) -> str | None:
        """Why a map in this process is searched without the learned features, if it is."""
        return None if isinstance(self._searcher, Server) else self._searcher.limitation

    def localize(
        self,
        image: Image,
        camera: Camera,
        prior: Prior | None = None,
        *,
        calibrated: bool = True,
        memory: StrategyMemory | None = None,
    ) -> Localization:
        """Find the pose of an 8-bit grey or BGR image. If not `calibrated`, the focal length is found too.

        An image that is not in the map gives a `reason`. A server that cannot be used raises an error.
        """
        if not isinstance(self._searcher, Server):
            return self._searcher.localize(image, camera, prior, calibrated=calibrated, memory=memory)
        camera.check_fits(image)
        jpeg = compress(to_grey(image), camera.within(WORKING_PIXELS), _JPEG_QUALITY, not calibrated)
        return wait_on_network_thread(_ask(self._searcher, jpeg, prior or Prior()))


@dataclass(frozen=True)
class LocalizeFigures:
    """What `localize` did."""

    images: int
    localized: int
    cpu_ms_median: float | None
    """For one image."""
    poses: Path
    """The file for `read_trajectory`."""


def localize(
    images: Source,
    map: StrPath,
    out: StrPath,
    *,
    camera: Camera | StrPath | None = None,
    mask: StrPath | None = None,
    fps: float = 30.0,
    reconnect_s: float = 20.0,
    gps: StrPath | None = None,
    compass: StrPath | None = None,
    declination_deg: float | None = None,
    log_offset_s: float = 0.0,
    progress: OnProgress = None,
) -> LocalizeFigures:
    """Localize every image of a source, and write the poses to the file `out`, with their sigmas beside it.

    Unlike a `Locator`, it learns the camera over the images, and checks each against its neighbours.
    """
    from loc_server.offline.localize import localize_images

    progress = reporter(progress)
    logs = SensorLogs(path_or_none(gps), path_or_none(compass), declination_deg, None, log_offset_s)
    recording = recording_of(images, camera, fps, mask, progress, LiveSettings(reconnect_s=reconnect_s))
    summary = localize_images(logs.attach(recording, progress), Path(map), Path(out), progress)
    raise_if_cut_short(recording)
    return figures_of(LocalizeFigures, summary)


def _is_address(text: str) -> bool:
    return bool(re.fullmatch(r"[^/]+:\d+", text)) and not Path(text).exists()


async def _ask(server: Server, image: Jpeg, prior: Prior) -> Localization:
    async with connect(server) as connection:
        return await connection.localize(image, prior)
