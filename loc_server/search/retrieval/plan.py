"""Where to look for an image: the slice that its prior names, and then ever more widely."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from loc_server.search.retrieval.atlas import Atlas, SliceKey
from slam_core.arrays import Floats
from slam_core.earth.geodesy import GpsFix
from slam_core.estimation.absolute_pose import Vertical
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.slices import slice_facing
from slam_core.wire.messages import CoarsePosition, Prior

_PRIOR_SIGMAS = 3.0
_PROMPTED_CELLS = 2
_STEEPEST_SINE = 0.8  # A camera that looks further up or down sees points at every heading.


@dataclass(frozen=True, eq=False)
class PosePrior:
    """What is believed about a camera before matching, in the map's own terms."""

    position: Floats | None
    radius: float
    heading_deg: float | None
    vertical: Vertical | None

    @staticmethod
    def of(prior: Prior, pose: Rigid | None, frame: WorldFrame) -> PosePrior:
        """A session's own pose counts for more than its sensors."""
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


def prompted_plan(atlas: Atlas, pose_prior: PosePrior, slices: bool) -> Iterator[SliceKey]:
    """The slices that the prior names, and then their whole cells."""
    near = [0] if len(atlas.cells) == 1 else []
    if pose_prior.position is not None:
        near = atlas.cells_near(pose_prior.position, pose_prior.radius)[:_PROMPTED_CELLS].tolist()
    if slices and pose_prior.heading_deg is not None:
        facing = slice_facing(pose_prior.heading_deg)
        yield from ((cell, facing) for cell in near if facing in atlas.cells[cell].slices)
    yield from ((cell, None) for cell in near)


def suggested_plan(
    atlas: Atlas, hint: CoarsePosition | None, similar: Floats, slices: bool, count: int
) -> list[SliceKey]:
    """The slice where the place filter puts the camera, and `count` cells of the most similar views."""
    cells = dict.fromkeys(cell for position in similar for cell in atlas.cells_near(position, 0).tolist())
    keys: list[SliceKey] = [(cell, None) for cell in list(cells)[:count]]
    if hint:
        keys[:0] = islice(
            prompted_plan(atlas, PosePrior(hint.position, 0.0, hint.heading_deg, None), slices), 1
        )
    return list(dict.fromkeys(keys))
