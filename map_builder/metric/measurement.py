"""What sensors say of a reconstruction's scale and its up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Floats, unit


@dataclass(frozen=True, eq=False)
class Measurement:
    scale: float | None
    """Metres for each unit of the reconstruction. None if the motion left it open."""
    scale_sigma: float | None
    """As a share of the scale."""
    up: Floats
    """A unit vector in the reconstruction's frame."""
    up_sigma_deg: float
    source: str
    """In words, such as "the IMU"."""

    @staticmethod
    def mean(several: Sequence[Measurement]) -> Measurement:
        """Weighted by inverse variance. One device errs alike each time, so none beats the best sigma."""
        up_sigmas_deg = np.array([each.up_sigma_deg for each in several])
        ups_deg = np.degrees([each.up for each in several])
        up, up_sigma_deg = weighted_mean(ups_deg, up_sigmas_deg)
        up_sigma_deg = max(up_sigma_deg, up_sigmas_deg.min())
        source = " and ".join(dict.fromkeys(each.source for each in several))
        scales = np.array([(each.scale, each.scale_sigma) for each in several if each.scale])
        if not len(scales):
            return Measurement(None, None, unit(up), up_sigma_deg, source)
        log_scale, sigma = weighted_mean(np.log(scales[:, :1]), scales[:, 1])
        sigma = max(sigma, scales[:, 1].min())
        return Measurement(float(np.exp(log_scale[0])), float(sigma), unit(up), float(up_sigma_deg), source)


def weighted_mean(rows: Floats, sigmas: Floats) -> tuple[Floats, float]:
    """The mean of rows (n, d) and its sigma, widened if they scatter more than they claim (Birge's ratio)."""
    weights = sigmas**-2.0
    mean = np.average(rows, axis=0, weights=weights)
    scatter = weights @ ((rows - mean) ** 2).sum(axis=1) / max(len(rows) - 1, 1)
    return mean, float(np.sqrt(max(scatter, 1) / weights.sum()))
