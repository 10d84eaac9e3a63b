"""Map points with what only the mapper needs of them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from slam_client.sparse_map import Points
from slam_core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class MapPoints(Points):
    priors: Floats
    prior_sigmas: Floats
    """The Gaussian prior on each inverse depth: a first guess, or the depth that a server gave."""
    descriptors: Ints

    @staticmethod
    def of(points: Points, descriptors: Ints | None = None) -> MapPoints:
        """Points without descriptors are never matched for a loop."""
        descriptors = np.zeros((len(points), 32), np.uint8) if descriptors is None else descriptors
        columns = [getattr(points, field.name).copy() for field in fields(Points)]
        columns += [points.inverse_depths.copy(), points.sigmas.copy(), descriptors]
        return MapPoints(*columns)

    def plain(self) -> Points:
        return Points(*(getattr(self, field.name) for field in fields(Points)))

    def stretched(self, factor: float | Floats) -> Self:
        stretched = super().stretched(factor)
        return replace(stretched, priors=self.priors / factor, prior_sigmas=self.prior_sigmas / factor)
