"""One frame for several rigid parts: each is placed on the Earth, or else only the largest is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from map_builder.placing.georeferencing import Georeferenced, Georeferencing
from map_builder.views.features import ViewFeatures
from slam_core.errors import InputError, MapError
from slam_core.maps.annotation_file import enu_from_enu
from slam_core.maps.manifest import Fit
from slam_core.maps.reconstruction import Observations, Reconstruction
from slam_core.runtime.progress import SILENT, Progress


@dataclass(frozen=True, eq=False)
class PlacedParts:
    georeferenced: Georeferenced
    kept: list[int]
    """Which of the parts it holds."""
    failures: dict[int, str]
    """Why others could not be placed on the Earth."""


def place_parts(
    parts: Sequence[Reconstruction],
    images: Sequence[ViewFeatures],
    georeferencing: Georeferencing,
    progress: Progress,
) -> PlacedParts:
    """Place the first part. If that is on the Earth, every other part that can be placed joins it."""
    placed = {0: georeferencing.apply(parts[0], images, progress)}
    failures = {}
    if (origin := placed[0].frame.origin) is None or len(parts) == 1:
        return PlacedParts(placed[0], [0], {})
    for number, part in enumerate(parts[1:], start=1):
        try:
            own = georeferencing.apply(part, images, SILENT)
        except (InputError, MapError) as error:
            failures[number] = str(error).partition(":")[0]
            continue
        if own.frame.origin:
            moved = own.reconstruction.moved(enu_from_enu(origin, own.frame.origin))
            placed[number] = replace(own, reconstruction=moved)
    joined = join_reconstructions([part.reconstruction for part in placed.values()])
    fit = _joint_fit([part.fit for part in placed.values() if part.fit])
    return PlacedParts(Georeferenced(joined, placed[0].frame, fit), list(placed), failures)


def join_reconstructions(parts: Sequence[Reconstruction]) -> Reconstruction:
    """One reconstruction of several that are in one frame and share no point."""
    views = np.cumsum([0, *(len(part.views) for part in parts)]).tolist()
    points = np.cumsum([0, *(len(part.points) for part in parts)]).tolist()
    seen = [
        replace(each, views=each.views + views[number], points=each.points + points[number])
        for number, each in enumerate(part.observations for part in parts)
    ]
    learned = [part.learned for part in parts if part.learned]
    return Reconstruction(
        [view for part in parts for view in part.views],
        np.vstack([part.points for part in parts]),
        np.vstack([part.colours for part in parts]),
        Observations.join(seen),
        parts[0].extractor,
        join_reconstructions(learned) if len(learned) == len(parts) else None,
    )


def _joint_fit(fits: Sequence[Fit]) -> Fit:
    """The counts are summed, and the errors are those of the worst part."""
    counts = {name: sum(getattr(fit, name) for fit in fits) for name in ("used", "offered")}
    errors = {
        name: max(getattr(fit, name) for fit in fits)
        for name in ("median_m", "max_m", "sigma_m", "sigma_deg")
    }
    return fits[0].model_copy(update=counts | errors)
