"""Keyframes as JPEGs of a size that the uplink can carry in good time."""

import math

from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.wire.jpeg import compress
from slam_core.wire.messages import Jpeg

UPLOAD_S = 0.25
_LEAST_BYTES, _MOST_BYTES = 8_000, 64_000
_CAUTIOUS_BYTES, _SLOW_ROUND_TRIP_S = 20_000, 0.08
_FIRST_BYTE_SECONDS, _LEAST_FIRST_BYTES = 2_700, 5_000
"""Over a slow link, the first image gets this over the round trip: 9 kB on 3G."""
_MAX_PIXELS = 640 * 480  # The server shrinks anything larger.
_DEFAULT_QUALITY = 85
_LADDER = ((1, 85), (1, 70), (0.65, 70), (0.65, 55), (0.65, 40), (0.4, 45), (0.4, 30), (0.25, 30), (0.15, 25))
"""Shares of the pixels and qualities, each about a quarter smaller than the one before."""
_ANCHORED_RUNG = 2  # With half the bytes of the first, aligned patches are as exact.


class Encoder:
    def __init__(self, settings: ClientSettings) -> None:
        self._settings = settings
        self.budget_bytes = float(_MOST_BYTES)
        self._least_transit_s = 0.0
        self._first_bytes = math.inf
        self._rung = 0

    def connected(self, round_trip_s: float) -> None:
        """Set the first budget by the round trip: a distant server is usually behind a thin link."""
        self._least_transit_s = round_trip_s
        is_slow = round_trip_s > _SLOW_ROUND_TRIP_S
        self.budget_bytes = _CAUTIOUS_BYTES if is_slow else _MOST_BYTES
        self._first_bytes = (
            max(_FIRST_BYTE_SECONDS / round_trip_s, _LEAST_FIRST_BYTES) if is_slow else math.inf
        )

    def timed(self, size: int, transit_s: float) -> None:
        """Adapt the budget to a request. `transit_s` is its round trip less its time in the server."""
        self._least_transit_s = min(self._least_transit_s, transit_s)
        affordable = size * UPLOAD_S / max(transit_s - self._least_transit_s, 1e-3)
        target = min(max(affordable, _LEAST_BYTES), 1.5 * self.budget_bytes, _MOST_BYTES)
        self.budget_bytes = (self.budget_bytes + target) / 2

    def encode(self, image: Image, camera: Camera, estimate_focal: bool, well_anchored: bool = False) -> Jpeg:
        settings, camera_at_most = self._settings, camera.within(_MAX_PIXELS)
        if settings.jpeg_quality or settings.jpeg_width or settings.pace == "lockstep":
            width = min(settings.jpeg_width or camera_at_most.width, camera.width)
            small = camera.within(width**2 * camera.height / camera.width)
            return compress(image, small, settings.jpeg_quality or _DEFAULT_QUALITY, estimate_focal)
        budget_bytes = min(self.budget_bytes, self._first_bytes)
        for rung in range(max(self._rung - 1, _ANCHORED_RUNG * well_anchored), len(_LADDER)):
            share, quality = _LADDER[rung]
            small = camera.within(share * camera_at_most.width * camera_at_most.height)
            jpeg = compress(image, small, quality, estimate_focal)
            if len(jpeg.data) <= budget_bytes:
                break
        self._rung, self._first_bytes = rung if budget_bytes == self.budget_bytes else 0, math.inf
        return jpeg
