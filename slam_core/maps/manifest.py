"""`manifest.json`: what a map folder holds, and in which frame."""

from __future__ import annotations

import json
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from slam_core.arrays import Floats, unit
from slam_core.earth.geodesy import Geodetic, Heights
from slam_core.errors import MapError
from slam_core.features.registry import EXTRACTORS, LEARNED_EXTRACTORS
from slam_core.features.sift import SIFT
from slam_core.maps.quality import Quality
from slam_core.settings import describe_invalid
from slam_core.storage.formats import StoredFormat

FORMAT = StoredFormat("anchorslam-map", 2, MapError)
FILE_NAME = "manifest.json"

Vector = tuple[float, float, float]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class WorldFrame(Record):
    """The frame that a map's coordinates are in."""

    metric: bool
    """False if the scale is arbitrary."""
    up: Vector
    origin: Geodetic | None = None
    """If there is one, coordinates are metres east, north and up from it."""
    heights: Heights = "unknown"
    """What the origin's height is measured from."""

    @cached_property
    def level_from_world(self) -> Floats:
        """Rows: east, north and up. Off the Earth, east is just a fixed horizontal axis."""
        up = unit(np.array(self.up))
        axis = np.eye(3)[0 if abs(up[0]) < 0.9 else 1]
        east = unit(axis - up * (axis @ up))
        return np.array([east, np.cross(up, east), up])

    def in_words(self) -> str:
        if not (origin := self.origin):
            return "metres, not on the Earth" if self.metric else "arbitrary scale"
        heights = {
            "ellipsoid": "ellipsoidal heights",
            "sea level": "heights above sea level",
            "unknown": "heights as given, of no known datum",
        }
        place = f"{origin.latitude_deg:.7f}, {origin.longitude_deg:.7f}, {origin.height_m:.1f} m"
        return f"metres east, north and up from {place} ({heights[self.heights]})"

    def ground(self, points: Floats) -> Floats:
        """Positions as seen from above."""
        return np.asarray(points @ self.level_from_world[:2].T)

    def headings_deg(self, directions: Floats) -> Floats:
        """Clockwise from north."""
        flat = self.ground(directions)
        return np.asarray(np.degrees(np.arctan2(flat[..., 0], flat[..., 1])) % 360)


class CellEntry(Record):
    name: str
    points: int
    low: tuple[float, float]
    high: tuple[float, float]
    """The corners, seen from above, of the box round the cell's views."""
    origin: Vector
    """Stored positions are float32 offsets from here."""
    slices: list[int]
    """Which of the eight orientation slices hold points."""
    learned_points: int = 0


class Fit(Record):
    """How well the map agrees with what placed it on the Earth."""

    source: str
    used: int
    offered: int
    median_m: float
    max_m: float
    """Of the residuals of those used."""
    sigma_m: float
    sigma_deg: float
    """How sure the map's own position and orientation on the Earth are."""

    def in_words(self) -> str:
        return (
            f"{self.used} of {self.offered} {self.source} agree, "
            f"with residuals of {self.median_m:.2f} m in the median and {self.max_m:.2f} m at most"
        )


class FileEntry(Record):
    bytes: int
    sha256: str


class Manifest(Record):
    format: str = FORMAT.name
    version: int = FORMAT.version
    extractor: str = SIFT.name
    learned_extractor: str | None = None
    """The second kind of feature, which is what version 2 adds. A map without it is stored as version 1."""
    kind: Literal["ordinary", "compressed", "coarse"] = "ordinary"
    frame: WorldFrame
    fit: Fit | None = None
    quality: Quality | None = None
    points: int
    views: int
    cell_size: float | None
    cells: list[CellEntry]
    unregistered: list[str] = []
    """Images that were chosen as views but could not be placed."""
    files: dict[str, FileEntry] = {}


def read_manifest(folder: Path) -> Manifest:
    if not folder.exists():
        raise MapError(f"the map {folder} does not exist: check the path, or run `anchorslam map build`")
    foreign = MapError(f"{folder} is not an anchorslam map: make one with `anchorslam map build`")
    if not (folder / FILE_NAME).is_file():
        raise foreign
    try:
        content = json.loads((folder / FILE_NAME).read_bytes())
    except (ValueError, RecursionError):
        raise damaged(folder, f"{FILE_NAME} is not valid JSON") from None
    if not FORMAT.describes(content, folder):
        raise foreign
    try:
        manifest = Manifest.model_validate(content)
    except ValidationError as error:
        raise damaged(folder, f"in {FILE_NAME}, {describe_invalid(error)}") from None
    if manifest.extractor not in EXTRACTORS:
        raise MapError(
            f"the map {folder} was made with the extractor {manifest.extractor!r}, whose features "
            f"do not match those of {' or '.join(EXTRACTORS)}: build or import it again with this release"
        )
    if manifest.learned_extractor not in (None, *LEARNED_EXTRACTORS):
        raise MapError(
            f"the map {folder} holds {manifest.learned_extractor!r} features, "
            "which this release does not know: upgrade anchorslam"
        )
    return manifest


def damaged(folder: Path, fault: str) -> MapError:
    return MapError(f"the map {folder} is damaged ({fault}): copy it again, or rebuild it")
