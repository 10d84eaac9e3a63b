"""The folder of a scan: `scan.json`, and either an uploaded `video` or `frames/` with their `log.jsonl`.

The log has one `Batch` a line, and only grows. A line is written after its pictures, so a scan can be read
while it arrives, and after a crash.
"""

from codecs import BOM_UTF8
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from slam_core.earth.geodesy import GpsFix
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.settings import describe_invalid
from slam_core.storage.files import write_json
from slam_core.storage.formats import StoredFormat
from slam_core.storage.reading import parse_json, read_text

FORMAT = StoredFormat("anchorslam-scan", 1)
HEADER = "scan.json"
LOG = "log.jsonl"
VIDEO = "video"
FRAMES = "frames"

Number = Annotated[float, Field(gt=-1e9, lt=1e9)]
Reading = tuple[Number, Number, Number, Number, Number, Number, Number]
"""A `devicemotion` event: its time, the acceleration with gravity in m/s^2, and the rotation rate in degrees
a second, both along the phone's x, y and z."""


class Entry(BaseModel):
    """The base of what is stored and sent. Keys are in snake case on disk, and in camel case on the wire."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, alias_generator=to_camel, populate_by_name=True
    )


_E = TypeVar("_E", bound=Entry)


class Header(Entry):
    started_unix_s: float
    video_bytes: int | None = None
    """The size of the whole video, if the scan is one."""
    finished: bool = False
    """Whether all of it has arrived."""


class Pinhole(Entry):
    fx: float
    fy: float
    cx: float
    cy: float


class Location(Entry):
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=180)
    accuracy_m: float = Field(gt=0)

    def fix(self) -> GpsFix:
        return GpsFix(self.latitude_deg, self.longitude_deg, accuracy_m=self.accuracy_m)


class FrameEntry(Entry):
    """What is known of one upright picture."""

    time_s: Number
    width: int
    height: int
    screen_deg: Literal[0, 90, 180, 270] = 0
    """How far the screen, and the picture with it, is turned anticlockwise from the motion sensors' axes."""
    pinhole: Pinhole | None = None
    pose: tuple[Number, Number, Number, Number, Number, Number, Number] | None = None
    """WebXR's pose, as x, y, z, qx, qy, qz, qw: in metres with y up, and with our camera axes."""
    location: Location | None = None

    def camera(self) -> Camera | None:
        return Camera(self.width, self.height, **self.pinhole.model_dump()) if self.pinhole else None


class Batch(Entry):
    """Frames and readings, each in time order and all on one clock."""

    frames: list[FrameEntry] = Field(default_factory=list)
    motion: list[Reading] = Field(default_factory=list)


def frame_file(number: int) -> str:
    return f"{FRAMES}/{number:06d}.jpg"


def read_entry(kind: type[_E], stored: StoredFormat, path: Path) -> _E:
    """Read a JSON file of a versioned format."""
    content = parse_json(read_text(path), path)
    if not stored.describes(content, path):
        raise InputError(f"{path} is not an {stored.name} file: move it away")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path} is damaged ({describe_invalid(error)}): restore it from a copy") from None


def write_entry(entry: Entry, stored: StoredFormat, path: Path) -> None:
    write_json(path, stored.header | entry.model_dump())


def read_header(folder: Path) -> Header:
    return read_entry(Header, FORMAT, folder / HEADER)


def read_batches(log: BinaryIO, finished: bool) -> Iterator[Batch]:
    """The batches from the log's position on. Unless it is finished, a line with no end is left for later."""
    while (line := log.readline()).endswith(b"\n") or (line and finished):
        try:
            if text := line.removeprefix(BOM_UTF8).strip():
                yield Batch.model_validate_json(text)
        except ValidationError as error:
            raise InputError(
                f"{log.name} is damaged ({describe_invalid(error)}): restore it from a copy"
            ) from None
    log.seek(-len(line), 1)
