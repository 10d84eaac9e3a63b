"""What several commands share: their arguments, how those are read, and how a map is printed."""

from __future__ import annotations

import math
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import anchorslam
from anchorslam.terminal import say, show
from slam_core.errors import InputError
from slam_core.errors import require as require

if TYPE_CHECKING:
    from slam_core.wire.channels import Server

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE", help="A video, a folder of images, a TUM, EuRoC or KITTI folder, or a ROS bag."
    ),
]
MapArgument = Annotated[Path, Argument(metavar="MAP", help="A map folder.")]
MapOption = Annotated[Path, Option("--map", metavar="MAP", help="A map folder.")]
OutFolder = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
OutMap = Annotated[Path, Option(metavar="MAP", help="The map folder to write.")]
CameraFile = Annotated[
    Path | None, Option(metavar="FILE", help="A calibration file. By default a folder's own camera.yaml.")
]
MaskFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="An image that is black where the picture is to be left out. "
        "By default what is fixed in the picture is found and left out, and `none` keeps it.",
    ),
]
Fps = Annotated[float, Option(help="The frame rate of images that have no times.")]
Reconnect = Annotated[
    float, Option(metavar="SECONDS", help="Give up on a live source that sends no picture for this long.")
]
Seed = Annotated[int, Option(help="Seeds every random choice.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

Poses = Annotated[Path | None, Option(metavar="FILE", help="Known world-from-camera poses, in TUM format.")]
Reference = Annotated[
    Path | None,
    Option(metavar="FILE", help="True poses in the map's frame. By default SOURCE/groundtruth.txt."),
]
Patches = Annotated[
    bool, Option(help="Keep 16-pixel squares of the pictures in the map. They make a server much faster.")
]
CellSize = Annotated[float, Option(metavar="METRES", help="The side of a cell.")]

sensor_option = partial(Option, rich_help_panel="Other sensors")
Gps = Annotated[
    Path | None, sensor_option(metavar="FILE", help="A GPX, NMEA or CSV track, recorded alongside.")
]
Compass = Annotated[
    Path | None, sensor_option(metavar="PATH", help="A table of headings, or a Sensor Logger folder.")
]
Declination = Annotated[
    float | None,
    sensor_option(
        metavar="DEGREES",
        help="How far magnetic north is east of true north. By default from the place and date.",
    ),
]
LogOffset = Annotated[
    float, sensor_option(metavar="SECONDS", help="The first frame is this much later in the logs.")
]

Imu = Annotated[bool, sensor_option("--imu", help="Use the source's own IMU log.")]
ImuFile = Annotated[
    Path | None, sensor_option(metavar="FILE", help="An IMU log: a table, a bag or a Sensor Logger folder.")
]
ImuCalibration = Annotated[
    list[Path] | None,
    sensor_option(metavar="FILE", help="Kalibr or EuRoC files of mounting and noise. May be repeated."),
]

server_option = partial(Option, rich_help_panel="Server")
Network = Annotated[
    str | None,
    server_option(
        metavar="PROFILE", help="Shape the link: wifi, 4g, 3g, edge, flaky, a TOML file or a trace."
    ),
]
MapName = Annotated[
    str, server_option(metavar="NAME", help="Which of the server's maps. By default its first.")
]
Tls = Annotated[bool, server_option("--tls", help="Connect with TLS.")]
TlsCa = Annotated[
    Path | None, server_option(metavar="FILE", help="Connect with TLS, trusting this certificate.")
]
TokenFile = Annotated[
    Path | None, server_option(metavar="FILE", help="Holds the bearer token. Or set ANCHORSLAM_TOKEN.")
]


def server_of(
    address: str, map_name: str, tls: bool, ca_file: Path | None, token_file: Path | None
) -> Server:
    """The server that the flags describe. Its token is the first word of the file, comments aside."""
    from slam_core.storage.reading import read_text
    from slam_core.wire.channels import Server

    if token_file is None:
        return Server(address, map_name, tls, ca_file)
    lines = [line.split() for line in read_text(token_file).split("\n") if line.strip()[:1] not in "#"]
    if not lines:
        raise InputError(f"{token_file} holds no token: put it on the first line")
    return Server(address, map_name, tls, ca_file, lines[0][0])


def show_map(folder: Path) -> None:
    show(_described(folder))


def show_built(folder: Path, offer_parts: bool = False) -> None:
    """Warn of faults and of views left out. Then print the map, its self-check and the verdict."""
    from map_builder.checking.report import report_path

    lines = _described(folder)
    if quality := anchorslam.open_map(folder).quality:
        if count := sum(stretch.views for stretch in quality.left_out):
            has_parts = offer_parts and any(stretch.part for stretch in quality.left_out)
            advice = ". --all-parts writes the other parts too" if has_parts else ""
            say(f"warning: {count} views are left out{advice}")
        if quality.self_check.faults:
            say("warning: the self-check found faults: look at the report before you use this map")
        lines |= quality.in_words()
        lines |= {"report": report_path(folder), "verdict": quality.verdict}
        lines |= {f"to do {number}": text for number, text in enumerate(quality.advice, start=1)}
    show(lines)


def _described(folder: Path) -> dict[str, object]:
    from slam_core.maps.store import MapStore

    store = MapStore(folder)
    manifest = store.manifest
    unregistered = f", and {len(manifest.unregistered)} did not register" if manifest.unregistered else ""
    lines: dict[str, object] = {
        "map": folder,
        "views": f"{manifest.views}{unregistered}",
        "points": manifest.points,
        "size": f"{store.bytes / 1e6:.2f} MB",
        "frame": manifest.frame.in_words(),
    }
    if up := manifest.frame.up_in_words():
        lines["up"] = up
    if manifest.fit:
        lines["fit"] = manifest.fit.in_words()
    return lines


def parse_bytes(text: str) -> int:
    """The bytes in a size such as 500kB, 15MB or 2GiB."""
    if not (match := re.fullmatch(r"(\d+(?:\.\d*)?) *([kmg]?)(i?)b?", text.strip().lower())):
        raise InputError(f"{text!r} is not a size: write it like 500kB, 15MB or 2GB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmg".index(match[2] or " "))


def parse_numbers(text: str, option: str, count: int | None = None) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if not numbers or len(numbers) != (count or len(numbers)) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{option} {text!r} cannot be read: give {count or 'some'} numbers with commas between them"
        )
    return numbers
