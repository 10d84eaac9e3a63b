"""Making one map from another: a smaller one, or one in metres."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from anchorslam.api.arguments import StrPath, path_or_none
from anchorslam.api.maps import Map
from anchorslam.api.progress import OnProgress, reporter
from map_builder.compression import compress
from map_builder.metric import rescaling
from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.maps.picking import Pick


def compress_map(
    map: StrPath,
    out: StrPath,
    *,
    budget_bytes: int | None = None,
    selection: Literal["optimal", "greedy"] = "optimal",
    cell_size_m: float = 150.0,
    progress: OnProgress = None,
) -> Map:
    """Write a small copy of a map to `out`. Without a budget for the whole map, half of the points stay."""
    settings = compress.CompressSettings(
        budget_bytes=budget_bytes, selection=selection, cell_size_m=cell_size_m
    )
    compress.compress_map(Path(map), Path(out), settings, reporter(progress))
    return Map(out, progress)


def scale_map(
    map: StrPath,
    out: StrPath | None = None,
    *,
    distance: tuple[str, str, float] | None = None,
    points: tuple[ArrayLike, ArrayLike, float] | None = None,
    frame_id: str | None = None,
    progress: OnProgress = None,
) -> Map:
    """Put a map into metres by one known length. Without `out`, the map itself is changed.

    `distance` is two pixels of its views, each as "VIEW:X,Y", and the metres between what they show. `points`
    is the same with two points in its present frame.
    """
    ends: tuple[Pick, Pick] | Floats
    if distance and not points:
        ends = (Pick.parse(distance[0]), Pick.parse(distance[1]))
        metres = distance[2]
    elif points and not distance:
        ends = np.array(points[:2], float)
        metres = points[2]
    else:
        raise InputError("say which two places are how far apart, by either --distance or --points")
    rescaling.scale_map(Path(map), ends, metres, path_or_none(out), frame_id, reporter(progress))
    return Map(out or map, progress)
