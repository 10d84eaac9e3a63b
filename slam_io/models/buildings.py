"""Building outlines with heights, from GeoJSON."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.reading import parse_json, read_labels
from slam_io.logs.places import check_degrees
from slam_io.text.documents import lower_keys, refusing_bad_values
from slam_io.text.headers import METRES

_STOREY_M = 3.0
_DEFAULT_HEIGHT_M = 10.0


@dataclass(frozen=True, eq=False)
class Building:
    name: str
    rings: list[Floats]
    """Latitude, longitude and the height of the ground, which may be NaN. No ring repeats its start."""
    height_m: float


def read_buildings(path: Path, progress: Progress = SILENT) -> list[Building]:
    """The outlines in a file. A height is `height`, or else 3 m a `building:levels`, or else 10 m."""
    content = lower_keys(parse_json(read_labels(path, progress), path))
    with refusing_bad_values(path, "is not GeoJSON", "give features with Polygon or MultiPolygon outlines"):
        features = content.get("features", [content])
        buildings = list(_buildings(features))
    if not (buildings := [building for building in buildings if building.rings]):
        raise InputError(f"{path} holds no polygon: give building outlines")
    corners = np.vstack([ring for building in buildings for ring in building.rings])
    if not np.isfinite(corners[:, :2]).all():
        raise InputError(f"{path} has a corner that is not a number: correct or remove that outline")
    check_degrees(corners, str(path))
    if len(buildings) < len(features):
        progress.note(f"skipped {len(features) - len(buildings)} features of {path} that are not polygons")
    if unknown := sum(not building.height_m for building in buildings):
        progress.note(
            f"{unknown} outlines of {path} state no height, so they are made {_DEFAULT_HEIGHT_M:g} m high"
        )
    return [replace(building, height_m=building.height_m or _DEFAULT_HEIGHT_M) for building in buildings]


def _buildings(features: list[dict[str, Any]]) -> Iterator[Building]:
    for feature in features:
        geometry = feature.get("geometry", feature) or {}
        properties = feature.get("properties") or {}
        kind = geometry.get("type", "").lower()
        if kind in ("polygon", "multipolygon"):
            polygons = geometry["coordinates"] if kind == "multipolygon" else [geometry["coordinates"]]
            rings = [
                np.array([(p[1], p[0], [*p, np.nan][2]) for p in ring[:-1]], float)
                for polygon in polygons
                for ring in polygon
            ]
            storeys = _number(properties.get("building:levels"))
            height_m = _number(properties.get("height")) or _STOREY_M * storeys
            yield Building(str(properties.get("name") or ""), [r for r in rings if len(r) >= 3], height_m)


def _number(value: object) -> float:
    """A value's leading number, or 0. OpenStreetMap's `12.5 m`, `40 ft` and `40'` become metres."""
    if not (match := re.match(r"\s*(\d+(?:[.,]\d+)?)\s*('|[a-z]*)", str(value).lower())):
        return 0.0
    return float(match[1].replace(",", ".")) * METRES.get(match[2].replace("'", "ft"), 1)
