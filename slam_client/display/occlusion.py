"""Hiding content behind real things, by the depth of the server's surface."""

from __future__ import annotations

import asyncio
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass

import grpc
import numpy as np

from slam_client.link.stream import run_on_network_thread
from slam_core.arrays import Floats, Mask
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.surfaces import Tile
from slam_core.rendering.clusters import Clusters
from slam_core.rendering.rasterizing import Raster
from slam_core.rendering.surface import Surface
from slam_core.wire.channels import Server
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.surface import decode_tiles, encode_request

_DEPTH_PIXELS = 320 * 240
_MARGIN_OF_DEPTH = 0.06  # Content on a wall stays visible despite errors this large in it and in the surface.
_TIMEOUT_S = 60.0
_RETRY_S = 5.0


@dataclass(frozen=True, eq=False)
class Occlusion:
    """The surface's inverse depths as a pinhole camera sees them, with 0 where there is none."""

    camera: Camera
    inverse_depths: Floats

    def hides(self, points_in_camera: Floats) -> Mask:
        pixels = self.camera.pixels(rays_to(points_in_camera))
        x, y = np.rint(np.clip(pixels, 0, (self.camera.width - 1, self.camera.height - 1))).astype(int).T
        return np.asarray(self.inverse_depths[y, x] * points_in_camera[:, 2] * (1 - _MARGIN_OF_DEPTH) > 1)

    @staticmethod
    def of(clusters: Clusters, camera: Camera, world_from_camera: Rigid) -> Occlusion:
        pinhole = camera.without_lens().within(_DEPTH_PIXELS)
        if not camera.is_pinhole:
            pinhole = pinhole.zoomed(0.7)  # A barrel lens sees more than its pinhole.
        inverse_depths = np.zeros((pinhole.height, pinhole.width), np.float32)
        projection = pinhole.matrix @ world_from_camera.rotation.T
        Raster(clusters, pinhole).draw(projection, world_from_camera.translation, inverse_depths)
        return Occlusion(pinhole, inverse_depths)


class NearbySurface:
    """The server's surface round the camera. It is fetched again if the map changes or one goes far."""

    def __init__(self, server: Server, waits: bool) -> None:
        """If it `waits`, no frame is drawn while a fetch is under way."""
        self._server = server
        self._waits = waits
        self._tiles = list[Tile]()
        self._clusters: Clusters | None = None
        self._fetch: Future[None] | None = None
        self._revision: str | None = None
        self._near = np.zeros(3)
        self._refresh_distance = 0.0
        self._retry_at_s = 0.0

    def seen_from(self, camera: Camera, world_from_camera: Rigid, revision: str) -> Occlusion | None:
        """None if the map has no surface, or it has not come yet."""
        position = world_from_camera.translation
        has_gone_far = 0 < self._refresh_distance < np.linalg.norm(position - self._near)
        is_free = (self._fetch is None or self._fetch.done()) and time.monotonic() >= self._retry_at_s
        if is_free and (revision != self._revision or has_gone_far):
            self._fetch = run_on_network_thread(self._load(position, revision))
            wait([self._fetch], None if self._waits else 0)
        return Occlusion.of(self._clusters, camera, world_from_camera) if self._clusters else None

    async def _load(self, near: Floats, revision: str) -> None:
        """A failure leaves the tiles as they are. The session reports what is wrong with the server."""
        known = {tile.id: tile.content for tile in self._tiles}
        try:
            async with self._server.channel() as channel, asyncio.timeout(_TIMEOUT_S):
                request = encode_request(self._server.map, near, list(known))
                answer = await LocalizationStub(channel).FetchSurface(request, metadata=self._server.metadata)
            tiles = decode_tiles(answer, known)
            surface = Surface.join([tile.decoded() for tile in tiles])
        except (grpc.aio.AioRpcError, TimeoutError, InputError):
            self._retry_at_s = time.monotonic() + _RETRY_S
            return
        self._tiles = tiles
        self._clusters = Clusters.of(surface.mesh) if surface else None
        self._revision = revision
        self._near = near
        self._refresh_distance = answer.refresh_distance
