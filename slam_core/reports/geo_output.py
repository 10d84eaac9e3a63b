"""Writing poses as latitude, longitude and heading, in CSV and GeoJSON."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.manifest import WorldFrame
from slam_core.reports.uncertainty import SIGMA_COLUMNS
from slam_core.storage.files import write_csv, write_json
from slam_core.wire.messages import CoarsePosition

_COLUMNS = ("timestamp", "latitude", "longitude", "height_m", "heading_deg", "pitch_deg", "roll_deg")
_DECIMALS = (6, 9, 9, 3, 3, 3, 3)  # For each column. Nine decimals of a degree are 0.1 mm.


def write_geo_poses(
    beside: Path,
    poses: Trajectory,
    frame: WorldFrame | None,
    names: Sequence[str] = (),
    *,
    sigmas: Floats | None = None,
) -> None:
    """Write `X.wgs84.csv` and `X.geojson` beside the file `X.txt`, if the frame is geo-registered.

    `sigmas` (n, 2) are of position and orientation. Those that are not finite are left empty.
    """
    if frame is None or frame.origin is None:
        return
    columns = [*_COLUMNS, "height_above", *(["image"] if names else [])]
    columns += () if sigmas is None else SIGMA_COLUMNS
    rows, features = [], []
    for row, time_s in enumerate(poses.times_s.tolist()):
        pose = frame.origin.geo_pose(poses.pose(row))
        values = (time_s, *astuple(pose.position), pose.heading_deg, pose.pitch_deg, pose.roll_deg)
        cells = [*map(round, values, _DECIMALS), frame.heights, *names[row : row + 1]]
        if sigmas is not None:
            cells += [sigma if math.isfinite(sigma) else None for sigma in sigmas[row].round(5).tolist()]
        rows.append(cells)
        record = dict(zip(columns, cells, strict=True))
        point = {"type": "Point", "coordinates": [record[n] for n in ("longitude", "latitude", "height_m")]}
        features.append({"type": "Feature", "geometry": point, "properties": record})
    write_csv(beside.with_suffix(".wgs84.csv"), columns, rows)
    suffix = ".wgs84.geojson" if beside.suffix == ".geojson" else ".geojson"
    write_json(beside.with_suffix(suffix), {"type": "FeatureCollection", "features": features})


def write_coarse_positions(
    path: Path, timed: Sequence[tuple[float, CoarsePosition]], frame: WorldFrame | None
) -> None:
    """Write coarse positions, if any, in a file of their own so that nobody takes them for poses."""
    if not (timed and frame):
        return
    rows = []
    for time_s, coarse in timed:
        place = frame.origin.from_enu(coarse.position[None])[0, :2].round(7) if frame.origin else (None, None)
        values = np.round([*coarse.position, coarse.sigma_m, coarse.heading_deg], 2)
        rows.append([round(time_s, 6), *values, *place])
    write_csv(path, ("timestamp", "x", "y", "z", "sigma_m", "heading_deg", "latitude", "longitude"), rows)
