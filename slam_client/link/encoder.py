"""Compresses keyframes to JPEGs of a size that the uplink can carry in a quarter of a second."""

import math

from slam_client.link.settings import LinkSettings
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import Jpeg

_MAX_PIXELS = 640 * 480  # The server shrinks anything larger.
_LEVELS = ((1, 85), (1, 70), (0.65, 70), (0.65, 55), (0.65, 40), (0.4, 45), (0.4, 30), (0.25, 30), (0.15, 25))
"""Pairs of a share of the pixels and a JPEG quality. Each file is about a quarter smaller than the last."""
_ANCHORED_LEVEL = 2
"""The best level for a well-anchored client. Patch alignment is as exact there, with half the bytes."""


class Encoder:
    def __init__(self, client: ClientSettings, settings: LinkSettings | None = None) -> None:
        self._client = client
        self._settings = settings or LinkSettings()
        self.budget_bytes = float(self._settings.max_jpeg_bytes)
        self._first_budget_bytes = math.inf
        self._min_transit_s = 0.0
        """The shortest transit so far, which is taken for the link's latency without any upload."""
        self._level = 0

    def connected(self, round_trip_s: float) -> None:
        """Set the first budgets by the round trip, since a link with much latency is usually slow too."""
        settings = self._settings
        self._min_transit_s = round_trip_s
        if round_trip_s > settings.slow_round_trip_s:
            self.budget_bytes = settings.slow_jpeg_bytes
            first_bytes = settings.first_jpeg_byte_seconds / round_trip_s
            self._first_budget_bytes = max(first_bytes, settings.min_first_jpeg_bytes)
        else:
            self.budget_bytes = settings.max_jpeg_bytes
            self._first_budget_bytes = math.inf

    def timed(self, size: int, transit_s: float) -> None:
        """Move the budget halfway to what a request shows the link to afford, or up by a quarter at most.

        `transit_s` is the request's round trip less its time in the server.
        """
        settings = self._settings
        self._min_transit_s = min(self._min_transit_s, transit_s)
        affordable = size * settings.upload_s / max(transit_s - self._min_transit_s, 1e-3)
        target = min(max(affordable, settings.min_jpeg_bytes), settings.max_jpeg_bytes)
        self.budget_bytes = (self.budget_bytes + min(target, 1.5 * self.budget_bytes)) / 2

    def encode(self, image: Image, camera: Camera, estimate_focal: bool, well_anchored: bool = False) -> Jpeg:
        """The best JPEG within the budget. The search starts one level above the last keyframe's."""
        client = self._client
        largest = camera.within(_MAX_PIXELS)
        if client.jpeg_quality or client.jpeg_width or client.pace == "lockstep":
            width = min(client.jpeg_width or largest.width, camera.width)
            small = camera.within(width**2 * camera.height / camera.width)
            return compress(image, small, client.jpeg_quality or _LEVELS[0][1], estimate_focal)
        budget_bytes = min(self.budget_bytes, self._first_budget_bytes)
        for level in range(max(self._level - 1, _ANCHORED_LEVEL if well_anchored else 0), len(_LEVELS)):
            share, quality = _LEVELS[level]
            small = camera.within(share * largest.width * largest.height)
            jpeg = compress(image, small, quality, estimate_focal)
            if len(jpeg.data) <= budget_bytes:
                break
        self._level = level if budget_bytes == self.budget_bytes else 0
        self._first_budget_bytes = math.inf
        return jpeg
