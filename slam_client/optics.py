"""A camera with a rolling shutter.

A ray is a point on the normalized image plane, and its flow is its velocity there, per second.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.camera import Camera

_LONGEST_READOUT_S = 0.05  # No video camera takes longer to read one frame.
_STEADY_FLOW = 0.7  # Normalized image units a second, 40°/s. `trusted` keeps half of a flow this fast.


@dataclass(frozen=True)
class Optics:
    camera: Camera
    readout_s: tuple[float, float] = (0.0, 0.0)
    """The readout time across the image's width, and down its height."""
    readout_sigma_s: float = 0.0012
    """The sigma of the time at which a pixel was read. Zero once the shutter is known to be global."""
    calibration_sigma_s: float = 0.02
    """The standard deviation of `readout_s` as an estimate. Before any calibration it is the prior's."""

    def rays(self, pixels: Floats, flows: Floats) -> Floats:
        """The rays that a global shutter would have given, at the time when the centre was read."""
        return np.asarray(self.camera.rays(pixels) - self.delays_s(pixels) * flows)

    def sigmas(self, pixels: Floats, sigmas_px: Floats, flows: Floats) -> Floats:
        """The sigmas of `rays`. The faster they move, the less exact is the correction."""
        from_readout = self.readout_sigma_s * np.linalg.norm(flows, axis=1)
        return np.asarray(np.hypot(sigmas_px * self.camera.pixel_sizes(pixels), from_readout))

    def skew_sigma_px(self, flows: Floats) -> float:
        """How far the uncertainty of `readout_s` could shift the first or last row, at this image motion."""
        speed = float(np.median(np.linalg.norm(flows, axis=1)))
        return self.calibration_sigma_s / 2 * speed * self.camera.focal_px

    def delays_s(self, pixels: Floats) -> Floats:
        """(n, 1): how long after the image's centre each pixel was read."""
        return np.asarray((pixels / (self.camera.width, self.camera.height) - 0.5) @ self.readout_s)[:, None]

    @property
    def parameters(self) -> Floats:
        """The two readout times, k1 and k2, and the logarithm of the focal length."""
        return np.array([*self.readout_s, *self.camera.coefficients[:2], math.log(self.camera.focal_px)])

    def stepped(self, step: Floats) -> Optics:
        """These optics after a step in `parameters`."""
        across_s, down_s, k1, k2, _ = (self.parameters + step).tolist()
        lens = replace(
            self.camera.zoomed(math.exp(step[4])), distortion=(k1, k2, *self.camera.distortion[2:])
        )
        across_s, down_s = np.clip([across_s, down_s], -_LONGEST_READOUT_S, _LONGEST_READOUT_S).tolist()
        return Optics(lens if step[2:].any() else self.camera, (across_s, down_s))


def trusted(flows: Floats) -> Floats:
    """Flows measured between two frames, scaled towards zero if they are slow and so mostly noise."""
    speed = float(np.linalg.norm(flows) / np.sqrt(len(flows) + 1))
    return flows * (speed**4 / (speed**4 + _STEADY_FLOW**4))
