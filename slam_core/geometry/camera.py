"""Camera intrinsics: from rays to pixels and back. Pixel centres are at integers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask, pixel_grid
from slam_core.errors import InputError

Lens = Literal["radtan", "fisheye"]

_COEFFICIENTS = {"radtan": 8, "fisheye": 4}
_MAX_RAY = 4.0  # 76 degrees off the axis. Further out the plane z = 1 is of no use.
_ASPECT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Camera:
    """A pinhole camera with an optional lens.

    `distortion` is in OpenCV's order: k1 k2 p1 p2 k3 k4 k5 k6 for `radtan`, and k1 k2 k3 k4 for
    the equidistant `fisheye`. Coefficients left out are zero.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    lens: Lens = "radtan"

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise InputError(f"{fault}: check the calibration")

    def _fault(self) -> str | None:
        size, longest = f"{self.width}x{self.height}", max(self.width, self.height)
        if not all(map(math.isfinite, (self.fx, self.fy, self.cx, self.cy, *self.distortion))):
            return "the intrinsics hold a value that is not finite"
        if min(self.width, self.height) < 32:
            return f"an image of {size} is too small (at least 32x32)"
        if not all(0.05 * longest < focal < 50 * longest for focal in (self.fx, self.fy)):
            return f"focal lengths {self.fx:g}, {self.fy:g} px do not fit an image of {size}"
        if not 0.25 < self.fx / self.fy < 4:
            return f"focal lengths {self.fx:g} and {self.fy:g} px are too unlike"
        if not (0 < self.cx < self.width and 0 < self.cy < self.height):
            return f"the principal point ({self.cx:g}, {self.cy:g}) is outside an image of {size}"
        if len(self.distortion) > _COEFFICIENTS.get(self.lens, -1):
            return f"a '{self.lens}' lens with {len(self.distortion)} coefficients is not supported"
        if any(abs(value) > 1e4 for value in self.distortion):
            return f"the distortion coefficients {self.distortion} are beyond any lens"
        return None

    @staticmethod
    def centred(width: int, height: int, focal_px: float) -> Camera:
        return Camera(width, height, focal_px, focal_px, (width - 1) / 2, (height - 1) / 2)

    @staticmethod
    def from_dict(values: dict[str, Any]) -> Camera:
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        return Camera(**{**values, "distortion": tuple(values["distortion"])})

    @property
    def focal_px(self) -> float:
        return (self.fx + self.fy) / 2

    @property
    def matrix(self) -> Floats:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    @cached_property
    def coefficients(self) -> Floats:
        """`distortion`, filled up with zeros to the lens model's full length."""
        missing = _COEFFICIENTS[self.lens] - len(self.distortion)
        return np.array([*self.distortion, *[0.0] * missing])

    @property
    def is_pinhole(self) -> bool:
        return self.lens == "radtan" and not any(self.distortion)

    def pixels(self, rays: Floats) -> Floats:
        """Where rays (n, 2) meet the image. Rays that the lens cannot see land far outside it."""
        if self.is_pinhole:
            return np.asarray(rays * (self.fx, self.fy) + (self.cx, self.cy))
        from slam_core.geometry.lens import pixels_of  # Numba is slow to load.

        return pixels_of(self.lens_array, np.ascontiguousarray(rays, float))

    def rays(self, pixels: Floats) -> Floats:
        """The rays (n, 2) that pixels see."""
        if self.is_pinhole:
            return np.asarray((pixels - np.array([self.cx, self.cy])) / (self.fx, self.fy))
        from slam_core.geometry.lens import rays_of

        return rays_of(self.lens_array, np.ascontiguousarray(pixels, float))

    def pixel_sizes(self, pixels: Floats) -> Floats:
        """How far a ray moves for one pixel, which towards the rim of a wide lens is much further."""
        rays = self.rays(np.vstack([pixels, pixels + (1, 0), pixels + (0, 1)])).reshape(3, -1, 2)
        return np.asarray(np.linalg.norm(rays[1:] - rays[0], axis=2).mean(axis=0))

    def contains(self, pixels: Floats, margin_px: float = 0.0) -> Mask:
        x, y = pixels[:, 0], pixels[:, 1]
        across = (x >= margin_px) & (x <= self.width - 1 - margin_px)
        inside: Mask = across & (y >= margin_px) & (y <= self.height - 1 - margin_px)
        return inside

    def models(self, pixels: Floats) -> Mask:
        """Which pixels the lens model holds for. A wide fisheye's rim is not among them."""
        return np.asarray(np.abs(self.pixels(self.rays(pixels)) - pixels).max(axis=1) < 0.1)

    @cached_property
    def lens_array(self) -> Floats:
        """The lens as `lens.py` takes it. Its field of view ends where its polynomial stops increasing."""
        from slam_core.geometry.lens import pixels_of

        lens = np.array(
            [self.fx, self.fy, self.cx, self.cy, self.lens == "fisheye", _MAX_RAY, *self.coefficients]
        )
        radii = np.linspace(0, _MAX_RAY, 400)
        turned = np.diff(pixels_of(lens, np.column_stack([radii, 0 * radii]))[:, 0]) <= 0
        lens[5] = radii[turned.argmax()] if turned.any() else _MAX_RAY
        return lens

    def has_aspect(self, width: int, height: int) -> bool:
        return abs(self.width * height / (self.height * width) - 1) <= _ASPECT_TOLERANCE

    def resized(self, width: int, height: int) -> Camera:
        """The camera of the same picture at another resolution."""
        if (width, height) == (self.width, self.height):
            return self
        sx, sy = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * sx - 0.5, (self.cy + 0.5) * sy - 0.5
        return Camera(width, height, self.fx * sx, self.fy * sy, cx, cy, self.distortion, self.lens)

    def within(self, max_pixels: float) -> Camera:
        """This camera, shrunk if it has more than `max_pixels`."""
        scale = min(1.0, math.sqrt(max_pixels / (self.width * self.height)))
        width, height = (max(32, round(side * scale)) for side in (self.width, self.height))
        return self.resized(width, height)

    def check_fits(self, image: Image) -> None:
        shape = self.height, self.width
        if image.dtype != np.uint8 or image.shape not in (shape, (*shape, 3)):
            raise InputError(
                f"the frame is {image.dtype} of shape {image.shape}, and the camera is "
                f"{self.width}x{self.height}: give 8-bit grey or BGR frames of the camera's size"
            )

    def fit(self, image: Image) -> Image:
        """The image at this camera's resolution."""
        if image.shape[:2] == (self.height, self.width):
            return image
        method = cv2.INTER_AREA if image.shape[1] > self.width else cv2.INTER_LINEAR
        return cv2.resize(image, (self.width, self.height), interpolation=method)

    def without_lens(self) -> Camera:
        return replace(self, distortion=(), lens="radtan")

    def undistort(self, image: Image) -> Image:
        """The picture as `without_lens()` would have taken it."""
        image = self.fit(image)
        return image if self.is_pinhole else cv2.remap(image, *self._undistortion, cv2.INTER_LINEAR)

    @cached_property
    def _undistortion(self) -> tuple[Floats, Floats]:
        sources = self.pixels(self.without_lens().rays(pixel_grid(self.width, self.height)))
        x, y = sources.T.reshape(2, self.height, self.width).astype(np.float32)
        return x, y

    def zoomed(self, factor: float) -> Camera:
        return replace(self, fx=self.fx * factor, fy=self.fy * factor)

    def turned(self, quarter_turns: int) -> Camera:
        """The camera of `np.rot90(image, quarter_turns)`: the picture turned anticlockwise."""
        if quarter_turns % 4 == 0:
            return self
        distortion = self.distortion
        if self.lens == "radtan" and distortion:
            k1, k2, p1, p2, *radial = self.coefficients.tolist()
            distortion = (k1, k2, -p2, p1, *radial)
        centre = (self.cy, self.width - 1 - self.cx)
        once = Camera(self.height, self.width, self.fy, self.fx, *centre, distortion, self.lens)
        return once.turned(quarter_turns - 1)
