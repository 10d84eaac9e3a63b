"""`manifest.json`: what a map folder holds, and in which frame."""

from __future__ import annotations

import errno
import json
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, ValidationError

from slam_core.arrays import Floats, unit
from slam_core.earth.geodesy import Geodetic, Heights
from slam_core.errors import MapError
from slam_core.features.registry import EXTRACTORS, LEARNED_EXTRACTORS
from slam_core.features.sift import SIFT
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.quality import Quality, Record
from slam_core.settings import describe_invalid
from slam_core.storage.folders import HeldFolder
from slam_core.storage.formats import StoredFormat

FORMAT = StoredFormat("anchorslam-map", 3, MapError)
FILE_NAME = "manifest.json"
VIEWS_FILE = "views.json"

Vector = tuple[float, float, float]


class WorldFrame(Record):
    """The frame that a map's coordinates are in."""

    metric: bool
    """False if the scale is arbitrary."""
    up: Vector
    origin: Geodetic | None = None
    """If there is one, coordinates are metres east, north and up from it."""
    heights: Heights = "unknown"
    """What the origin's height is measured from."""
    scale_sigma: float | None = None
    """The scale's standard deviation as a share of itself, if it was measured."""
    up_sigma_deg: float | None = None
    """The standard deviation of the direction up, if it is known."""
    up_source: str | None = None
    """The evidence that it mostly rests on, in words, such as "gravity"."""

    @cached_property
    def level_from_world(self) -> Floats:
        """Rows: east, north and up. Off the Earth, east is just a fixed horizontal axis."""
        up = unit(np.array(self.up))
        axis = np.eye(3)[0 if abs(up[0]) < 0.9 else 1]
        east = unit(axis - up * (axis @ up))
        return np.array([east, np.cross(up, east), up])

    def in_words(self) -> str:
        if not (origin := self.origin):
            within = f" to {self.scale_sigma:.1%}" if self.scale_sigma else ""
            return f"metres{within}, not on the Earth" if self.metric else "arbitrary scale"
        heights = {
            "ellipsoid": "ellipsoidal heights",
            "sea level": "heights above sea level",
            "unknown": "heights as given, of no known datum",
        }
        place = f"{origin.latitude_deg:.7f}, {origin.longitude_deg:.7f}, {origin.height_m:.1f} m"
        return f"metres east, north and up from {place} ({heights[self.heights]})"

    def up_in_words(self) -> str | None:
        if self.up_sigma_deg is None:
            return None
        return f"known to {self.up_sigma_deg:.1f}°, by {self.up_source}"

    def ground(self, points: Floats) -> Floats:
        """Positions as seen from above."""
        return np.asarray(points @ self.level_from_world[:2].T)

    def headings_deg(self, directions: Floats) -> Floats:
        """Clockwise from north."""
        flat = self.ground(directions)
        return np.asarray(np.degrees(np.arctan2(flat[..., 0], flat[..., 1])) % 360)


class CellEntry(Record):
    """A square of ground, with all the points that the views on it saw."""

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
    """The standard deviations of the map's position and orientation on the Earth."""
    median_height_m: float | None = None
    """Of the residuals in height, if heights were measured. The other residuals are horizontal."""

    def in_words(self) -> str:
        heights = "" if self.median_height_m is None else f", and {self.median_height_m:.2f} m in height"
        return (
            f"{self.used} of {self.offered} {self.source} agree, "
            f"with residuals of {self.median_m:.2f} m in the median and {self.max_m:.2f} m at most{heights}"
        )


class FileEntry(Record):
    bytes: int
    sha256: str


class StoredSimilarity(Record):
    scale: PositiveFloat
    quaternion: tuple[float, float, float, float]
    translation: Vector

    @staticmethod
    def of(similarity: Similarity) -> StoredSimilarity:
        return StoredSimilarity(
            scale=similarity.scale,
            quaternion=Rigid(similarity.rotation).quaternion.tolist(),
            translation=similarity.translation.tolist(),
        )

    def similarity(self) -> Similarity:
        rigid = Rigid.from_quaternion(self.quaternion, self.translation)
        return Similarity(self.scale, rigid.rotation, rigid.translation)


class Lineage(Record):
    """How a map's frame relates to those of the maps that it extends or replaces."""

    frame_id: str | None = None
    """Of the earlier map whose frame this one shares. None if its frame is its own."""
    world_from_earlier: dict[str, StoredSimilarity] = Field(default_factory=dict)
    """By frame id, the transforms from the frames of other maps of the same place."""


class Manifest(Record):
    format: str = FORMAT.name
    version: int = FORMAT.version
    extractor: str = SIFT.name
    learned_extractor: str | None = None
    """The second kind of feature, if the map has it."""
    kind: Literal["ordinary", "compressed", "coarse"] = "ordinary"
    frame: WorldFrame
    lineage: Lineage | None = None
    fit: Fit | None = None
    quality: Quality | None = None
    points: int
    views: int
    cell_size: float | None
    cells: list[CellEntry]
    unregistered: list[str] = Field(default_factory=list)
    """Images that were chosen as views but could not be placed."""
    files: dict[str, FileEntry] = Field(default_factory=dict)

    @property
    def frame_id(self) -> str:
        """Equal in maps whose coordinates mean the same places.

        A frame is defined by the poses of the first map in it, so its id is the checksum of that map's views.
        """
        inherited = self.lineage and self.lineage.frame_id
        return inherited or self.files[VIEWS_FILE].sha256[:16]

    @property
    def world_from_frames(self) -> dict[str, Similarity]:
        """By frame id, the transform into this map from each frame that it knows, its own included."""
        earlier = self.lineage.world_from_earlier if self.lineage else {}
        known = {frame_id: stored.similarity() for frame_id, stored in earlier.items()}
        return known | {self.frame_id: Similarity()}

    @property
    def passed_on(self) -> Lineage:
        """The lineage of a map that takes over this one's frame."""
        return (self.lineage or Lineage()).model_copy(update={"frame_id": self.frame_id})

    @property
    def oldest_version(self) -> int:
        """The oldest format version that has all of this map's content."""
        if self.lineage:
            return 3
        return 2 if self.learned_extractor or any(name.startswith("patches/") for name in self.files) else 1


def read_manifest(folder: Path) -> Manifest:
    return hold_map(folder)[1]


def hold_map(folder: Path) -> tuple[HeldFolder, Manifest]:
    """Open a map's folder, and read the manifest of that very version of it."""
    if not folder.exists():
        raise MapError(f"the map {folder} does not exist: check the path, or run `anchorslam map build`")
    foreign = MapError(f"{folder} is not an anchorslam map: make one with `anchorslam map build`")
    try:
        with (held := HeldFolder(folder)).open(FILE_NAME) as stream:
            content = json.load(stream)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise foreign from None
    except OSError as error:
        raise unreadable(folder, error) from None
    except (ValueError, RecursionError):
        raise damaged(folder, f"{FILE_NAME} is not valid JSON") from None
    if not FORMAT.describes(content, folder):
        raise foreign
    try:
        manifest = Manifest.model_validate(content)
    except ValidationError as error:
        raise damaged(folder, f"in {FILE_NAME}, {describe_invalid(error)}") from None
    if VIEWS_FILE not in manifest.files:
        raise damaged(folder, f"{FILE_NAME} does not list {VIEWS_FILE}")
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
    return held, manifest


def damaged(folder: Path, fault: str) -> MapError:
    return MapError(f"the map {folder} is damaged ({fault}): copy it again, or rebuild it")


def unreadable(folder: Path, error: OSError) -> MapError:
    remedy = "raise `ulimit -n`" if error.errno == errno.EMFILE else "check its permissions and its disk"
    return MapError(f"the map {folder} cannot be read ({error.strerror}): {remedy}")
