"""An IMU's samples, and how it is mounted and how noisy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats, Table, interpolate
from slam_core.geometry.transforms import Rigid

GRAVITY = 9.81  # m/s^2.
_FORCE_NOISE_GAIN = 8.0
"""An accelerometer's noise in motion over that at rest. Measured against EuRoC MH05's ground truth."""


@dataclass(frozen=True, eq=False)
class ImuSamples(Table):
    times_s: Floats
    rates: Floats
    """Radians a second."""
    forces: Floats
    """Specific force in m/s^2: at rest it points up."""

    @staticmethod
    def none() -> ImuSamples:
        return ImuSamples(np.empty(0), np.empty((0, 3)), np.empty((0, 3)))

    def steps(self, start_s: float, end_s: float) -> tuple[Floats, Floats, Floats]:
        """Split a time span at the samples. Returns each step's length, and its midpoint rate and force."""
        first, last = np.searchsorted(self.times_s, [start_s, end_s])
        edges = np.unique(np.concatenate([[start_s], self.times_s[first:last], [max(end_s, start_s)]]))
        near = self[max(first - 1, 0) : last + 1]
        middles = (edges[1:] + edges[:-1]) / 2
        rates, forces = (interpolate(middles, near.times_s, rows) for rows in (near.rates, near.forces))
        return np.diff(edges), rates, forces


@dataclass(frozen=True, eq=False)
class ImuRig:
    """An IMU's mounting and noise, in continuous time as Kalibr gives it. The defaults suit a phone."""

    imu_from_camera: Rigid
    rate_noise: float = 1e-3
    force_noise: float = 1e-2
    """Noise densities of gyroscope and accelerometer, in rad/s and m/s^2 per root hertz."""
    rate_walk: float = 1e-4
    force_walk: float = 3e-3
    """Random walks of their biases, in rad/s^2 and m/s^3 per root hertz."""
    camera_delay_s: float = 0.0
    """A frame's time plus this is the IMU's time."""

    def in_motion(self) -> ImuRig:
        """The rig with more accelerometer noise: a calibration at rest leaves out vibration."""
        return replace(self, force_noise=_FORCE_NOISE_GAIN * self.force_noise)


@dataclass(frozen=True, eq=False)
class ImuLog:
    """The IMU of a recording: its samples on the frames' clock, and its mounting to the upright frames."""

    samples: ImuSamples
    rig: ImuRig
    calibrated: bool = False
    """False if the mounting is only a phone's convention for its axes."""
