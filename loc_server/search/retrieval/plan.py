"""Which slices of a map to search for an image: those that its prior names, or that retrieval suggests."""

from __future__ import annotations

from dataclasses import dataclass

from loc_server.search.retrieval.atlas import Atlas, SliceKey
from slam_core.arrays import Floats
from slam_core.earth.geodesy import GpsFix
from slam_core.estimation.absolute_pose import Vertical
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.cells import slice_facing
from slam_core.maps.manifest import WorldFrame
from slam_core.wire.messages import CoarsePosition, Prior

_PRIOR_SIGMAS = 3.0
"""A position prior's radius, in units of its stated accuracy."""
_STEEPEST_SINE = 0.8
"""A camera that looks more than 53 degrees up or down sees points at every heading, so it gets no slice."""


@dataclass(frozen=True, eq=False)
class PosePrior:
    """What is known of a camera's pose before matching, in the map's frame."""

    position: Floats | None
    radius: float
    heading_deg: float | None
    vertical: Vertical | None

    @staticmethod
    def of(prior: Prior, pose: Rigid | None, frame: WorldFrame) -> PosePrior:
        """From the device's sensors. A session's own `pose` replaces their position and heading."""
        up = frame.level_from_world[2]
        vertical = None if prior.up_in_camera is None else Vertical(prior.up_in_camera, up)
        if pose is not None:
            axis = pose.rotation[:, 2]
            heading_deg = float(frame.headings_deg(axis)) if abs(axis @ up) < _STEEPEST_SINE else None
            return PosePrior(pose.translation, 0.0, heading_deg, vertical)
        if isinstance(fix := prior.place, GpsFix):
            position = frame.origin.locate(fix) if frame.origin else None
            return PosePrior(position, _PRIOR_SIGMAS * fix.accuracy_m, prior.heading_deg, vertical)
        return PosePrior(fix, _PRIOR_SIGMAS * prior.accuracy_m, prior.heading_deg, vertical)


def slices_by_prior(atlas: Atlas, prior: PosePrior) -> list[SliceKey]:
    """The orientation slices that face the prior's heading in the nearest cells, and then the whole cells."""
    cells = [0] if len(atlas.cells) == 1 else []
    if prior.position is not None:
        cells = atlas.cells_near(prior.position, prior.radius)[: atlas.settings.prior_cells].tolist()
    whole = [SliceKey(cell) for cell in cells]
    if not atlas.settings.slices or prior.heading_deg is None:
        return whole
    facing = slice_facing(prior.heading_deg)
    return [SliceKey(cell, facing) for cell in cells if facing in atlas.cells[cell].slices] + whole


def slices_by_retrieval(
    atlas: Atlas, hint: CoarsePosition | None, view_positions: Floats, count: int
) -> list[SliceKey]:
    """The slice at the place filter's `hint`, and then the first `count` cells of the retrieved views."""
    cells = dict.fromkeys(
        cell for position in view_positions for cell in atlas.cells_near(position, 0).tolist()
    )
    hinted = slices_by_prior(atlas, PosePrior(hint.position, 0.0, hint.heading_deg, None))[:1] if hint else []
    return hinted + [SliceKey(cell) for cell in list(cells)[:count]]
