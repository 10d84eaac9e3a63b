"""Ground control points, in a table of ours or as OpenDroneMap and OpenSfM write them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.crs import heights_in, to_wgs84
from slam_core.earth.geodesy import Heights
from slam_core.storage.reading import parse_json, read_text
from slam_io.logs.places import check_degrees, heights_of, read_positions
from slam_io.text.documents import refusing_bad_values
from slam_io.text.headers import METRES
from slam_io.text.tables import TextTable, is_comment, read_table

_ACCURACY_M = 0.1  # Of a surveyed point whose file states none.
_PROJECTION = re.compile(
    r"wgs ?84(?:\s+utm\s+(\d{1,2})\s*([ns]))?|epsg:\d+(\+\d+)?|\+(proj|init)=.*", re.IGNORECASE
)
_IMAGE_NAME = re.compile(r"(.{1,500}?\.(?:jpe?g|png|tiff?|hei[cf]|webp|bmp))(?:\s|$)|(\S+)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Marks:
    """Observations of control points, one a row. Rows with the same position are of the same point."""

    images: list[str]
    pixels: Floats
    positions: Floats
    """Latitude, longitude and height, which may be NaN."""
    accuracies_m: Floats
    heights: Heights = "unknown"
    pixel_kind: Literal["upright", "stored", "normalized"] = "upright"
    """Whether `pixels` are in the upright picture or in the one as stored, before EXIF turns it.

    OpenSfM's "normalized" ones are from the stored picture's centre, in units of its longer side.
    """


def read_marks(path: Path, crs: str | None) -> Marks:
    """Read a file of control points. A gcp_list.txt names its own coordinate system in its first line."""
    text = read_text(path)
    if text.lstrip().startswith("{"):
        return _opensfm_json(text, path)
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(n, line) for n, line in numbered if line and not is_comment(line)]
    is_list = len(lines) > 1 and lines[1][1].lower().partition(",")[0] != "image"
    if is_list and (projection := _PROJECTION.fullmatch(lines[0][1])):
        return _gcp_list(path, _system(projection), lines[1:])
    return _table(read_table(path), crs)


def _table(table: TextTable, crs: str | None) -> Marks:
    image, x, y = table.required("image", "x", "y")
    positions = read_positions(table, crs)
    pixels = table.numbers(x, y)
    for row in np.flatnonzero(~np.isfinite(positions).all(axis=1)):
        raise table.fault(row, "a control point needs both coordinates and a height")
    accuracies_m = np.maximum(table.optional(("accuracy", "accuracym"), _ACCURACY_M, METRES), 1e-3)
    return Marks(table.texts(image), pixels, positions, accuracies_m, heights_of(table, crs))


def _system(projection: re.Match[str]) -> str:
    if projection[1]:
        return f"EPSG:{(32600 if projection[2].upper() == 'N' else 32700) + int(projection[1])}"
    return "EPSG:4326" if projection[0].lower().startswith("wgs") else projection[0]


def _gcp_list(path: Path, system: str, lines: list[tuple[int, str]]) -> Marks:
    """Rows of `geo_x geo_y geo_z im_x im_y image_name [label ...]`. The longitude or easting is first."""
    table = TextTable(path, [], [line.split(maxsplit=5) for _, line in lines], [n for n, _ in lines])
    for row in (row for row, cells in enumerate(table.rows) if len(cells) < 6):
        raise table.fault(row, "geo_x, geo_y, geo_z, im_x, im_y and an image's name are needed")
    names = [found[1] or found[2] for found in map(_IMAGE_NAME.match, table.texts(5)) if found]
    positions = to_wgs84(system, np.hstack([table.numbers(0, 1), table.numbers(2, blank_is_nan=True)]))
    check_degrees(positions, str(path))
    return Marks(
        names, table.numbers(3, 4), positions, np.full(len(names), _ACCURACY_M), heights_in(system), "stored"
    )


def _opensfm_json(text: str, path: Path) -> Marks:
    """ground_control_points.json. Points without a position are only tie points, and are passed over."""
    content = parse_json(text, path)
    with refusing_bad_values(path, "is not OpenSfM's ground_control_points.json", "export it again"):
        seen = [
            (point["position"], mark)
            for point in content["points"]
            if point.get("position")
            for mark in point["observations"]
        ]
        names = [str(mark["shot_id"]) for _, mark in seen]
        pixels = np.array([mark["projection"] for _, mark in seen], float).reshape(len(seen), 2)
        positions = np.array(
            [(at["latitude"], at["longitude"], at.get("altitude", math.nan)) for at, _ in seen], float
        )
        if not (seen and np.isfinite([pixels, positions[:, :2]]).all()):
            raise ValueError("no point has a position and an observation")
    check_degrees(positions, str(path))
    return Marks(names, pixels, positions, np.full(len(names), _ACCURACY_M), pixel_kind="normalized")
