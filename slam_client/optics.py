"""A camera with a rolling shutter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera

_LONGEST_READOUT_S = 0.05


@dataclass(frozen=True)
class Optics:
    camera: Camera
    readout_s: tuple[float, float] = (0.0, 0.0)
    """The time that the shutter takes from left to right, and from top to bottom."""

    def rays(self, pixels: Floats, flows: Floats) -> Floats:
        """The rays at the middle of the exposure, given how fast each moves a second."""
        return np.asarray(self.camera.rays(pixels) - self.delays_s(pixels) * flows)

    def delays_s(self, pixels: Floats) -> Floats:
        """(n, 1): how long after the image's centre each pixel was read."""
        return np.asarray((pixels / (self.camera.width, self.camera.height) - 0.5) @ self.readout_s)[:, None]

    @property
    def parameters(self) -> Floats:
        return np.array([*self.readout_s, *self.camera.coefficients[:2]])

    def stepped(self, step: Floats) -> Optics:
        """A step of two parameters leaves the lens alone."""
        across_s, down_s, k1, k2 = (self.parameters + np.pad(step, (0, 4 - len(step)))).tolist()
        lens = replace(self.camera, distortion=(k1, k2, *self.camera.distortion[2:]))
        across_s, down_s = np.clip([across_s, down_s], -_LONGEST_READOUT_S, _LONGEST_READOUT_S).tolist()
        return Optics(lens if step[2:].any() else self.camera, (across_s, down_s))
