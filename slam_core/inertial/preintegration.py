"""The motion that an IMU measured between frames, apart from gravity (Forster et al. 2017).

With R, v, p at the start of a span and T its length, the state at its end is

    R dR,    v + g T + R dv,    p + v T + g T^2 / 2 + R dp.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Table
from slam_core.geometry.transforms import rotate, skew
from slam_core.inertial.model import ImuSamples


@dataclass(frozen=True, eq=False)
class Deltas(Table):
    """One row per span, integrated with the rate bias `rate_biases` and no force bias."""

    lengths_s: Floats
    turns: Floats
    speeds: Floats
    shifts: Floats
    by_biases: Floats
    """(n, 9, 6): the Jacobian of dR, dv and dp with respect to the rate bias and the force bias."""
    rate_biases: Floats

    def corrected(self, biases: Floats) -> tuple[Floats, Floats, Floats]:
        """dR, dv and dp under other biases (n, 6), to first order."""
        change = rotate(self.by_biases, biases - np.pad(self.rate_biases, ((0, 0), (0, 3))))
        return (
            self.turns @ Rotation.from_rotvec(change[:, :3]).as_matrix(),
            self.speeds + change[:, 3:6],
            self.shifts + change[:, 6:],
        )


def preintegrate(samples: ImuSamples, times_s: Floats, rate_bias: Floats) -> Deltas:
    """Preintegrate from each time to the next."""
    return preintegrate_spans(samples, times_s[:-1], times_s[1:], rate_bias)


def preintegrate_spans(samples: ImuSamples, starts_s: Floats, ends_s: Floats, rate_bias: Floats) -> Deltas:
    """Preintegrate from each start to its end. All spans advance together, padded with empty steps."""
    spans = [samples.steps(start_s, end_s) for start_s, end_s in zip(starts_s, ends_s, strict=True)]
    count = len(spans)
    table = np.zeros((max(len(span[0]) for span in spans), len(spans), 7))
    for number, span in enumerate(spans):
        table[: len(span[0]), number] = np.column_stack(span)
    turns = np.tile(np.eye(3), (count, 1, 1))
    speeds = np.zeros((count, 3))
    shifts = np.zeros((count, 3))
    by_biases = np.zeros((count, 9, 6))
    for row in table:
        dt = row[:, :1]
        forces = row[:, 4:]
        half = Rotation.from_rotvec((row[:, 1:4] - rate_bias) * dt / 2).as_matrix()
        middle = turns @ half
        gained = rotate(middle, forces) * dt
        by_gained = -middle @ skew(forces) @ by_biases[:, :3] * dt[..., None]
        by_gained[:, :, 3:] -= middle * dt[..., None]
        shifts += (speeds + gained / 2) * dt
        by_biases[:, 6:] += (by_biases[:, 3:6] + by_gained / 2) * dt[..., None]
        speeds += gained
        by_biases[:, 3:6] += by_gained
        by_biases[:, :3] = (half @ half).transpose(0, 2, 1) @ by_biases[:, :3]
        by_biases[:, :3, :3] -= half.transpose(0, 2, 1) * dt[..., None]
        turns = middle @ half
    return Deltas(ends_s - starts_s, turns, speeds, shifts, by_biases, np.tile(rate_bias, (count, 1)))
