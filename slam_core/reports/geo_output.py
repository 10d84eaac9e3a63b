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
    records = []
    for row, time_s in enumerate(poses.times_s.tolist()):
        pose = frame.origin.geo_pose(poses.pose(row))
        values = (time_s, *astuple(pose.position), pose.heading_deg, pose.pitch_deg, pose.roll_deg)
        record: dict[str, object] = dict(zip(_COLUMNS, map(round, values, _DECIMALS), strict=True))
        records.append(record | {"height_above": frame.heights} | ({"image": names[row]} if names else {}))
    columns = [*_COLUMNS, "height_above", *(["image"] if names else [])]
    if sigmas is not None:
        columns += SIGMA_COLUMNS
        for record, pair in zip(records, sigmas.round(5).tolist(), strict=True):
            record |= {
                name: value if math.isfinite(value) else None
                for name, value in zip(SIGMA_COLUMNS, pair, strict=True)
            }
    write_csv(beside.with_suffix(".wgs84.csv"), columns, (list(record.values()) for record in records))
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [r["longitude"], r["latitude"], r["height_m"]]},
            "properties": r,
        }
        for r in records
    ]
    write_json(
        beside.with_name(beside.stem + ".wgs84" * (beside.suffix == ".geojson") + ".geojson"),
        {"type": "FeatureCollection", "features": features},
    )


def write_coarse_positions(
    path: Path, timed: Sequence[tuple[float, CoarsePosition]], frame: WorldFrame | None
) -> None:
    """Write coarse positions, if any, in a file of their own so that nobody takes them for poses."""
    if not (timed and frame):
        return
    positions = np.array([coarse.position for _, coarse in timed])
    on_earth = (
        frame.origin.from_enu(positions)[:, :2].round(7).tolist()
        if frame.origin
        else [[None, None]] * len(timed)
    )
    rows = (
        [
            round(time_s, 6),
            *np.round([*coarse.position, coarse.sigma_m, coarse.heading_deg], 2).tolist(),
            *place,
        ]
        for (time_s, coarse), place in zip(timed, on_earth, strict=True)
    )
    write_csv(path, ("timestamp", "x", "y", "z", "sigma_m", "heading_deg", "latitude", "longitude"), rows)
