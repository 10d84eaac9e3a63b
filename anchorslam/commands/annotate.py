import re
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

import anchorslam
from anchorslam.commands.options import MapArgument, parse_numbers
from anchorslam.terminal import Bars, show
from slam_core.errors import InputError

_where = partial(Option, rich_help_panel="Where")
_what = partial(Option, rich_help_panel="What")


def annotate(
    map_folder: MapArgument,
    pixel: Annotated[
        str | None, _where(metavar="VIEW:X,Y", help="On the surface at this pixel of a map view.")
    ] = None,
    at: Annotated[str | None, _where(metavar="X,Y,Z", help="In the map's frame.")] = None,
    geo: Annotated[str | None, _where(metavar="LAT,LON[,HEIGHT]", help="On the Earth.")] = None,
    label: Annotated[str, _what(metavar="TEXT", help="A text, alone or on a shape.")] = "",
    quad: Annotated[str | None, _what(metavar="WIDTH,HEIGHT", help="A rectangle on the surface.")] = None,
    model: Annotated[
        Path | None, _what(metavar="FILE", help="An OBJ, PLY or glTF model, or GeoJSON buildings.")
    ] = None,
    wireframe: Annotated[bool, _what("--wireframe", help="Draw only the model's edges.")] = False,
    scale: Annotated[float, _what(help="Multiplies the model's size.")] = 1.0,
    colour: Annotated[str, _what(metavar="RRGGBB", help="In hexadecimal.")] = "ffc400",
    remove: Annotated[str | None, Option(metavar="ID", help="Delete an annotation.")] = None,
    show_all: Annotated[bool, Option("--list", help="List the annotations.")] = False,
    adopt: Annotated[
        bool, Option("--adopt", help="Take over the annotations of another map's frame that are set aside.")
    ] = False,
) -> None:
    """Place content in a map, for all of its clients to see. A running server picks it up."""
    from slam_core.maps.annotation_file import AnnotationFile
    from slam_core.maps.manifest import read_manifest

    file = AnnotationFile(map_folder, Bars(), read_manifest(map_folder))
    if not re.fullmatch(r"#?[0-9a-fA-F]{6}", colour):
        raise InputError(f"{colour!r} is not a colour: write it like ffc400")
    if remove:
        file.remove(remove)
    if adopt:
        file.adopt()
    if remove or adopt or show_all:
        shown = file.read()
    else:
        shown = anchorslam.annotate(
            map_folder,
            pixel=pixel,
            at=parse_numbers(at, "--at", 3) if at else None,
            geo=parse_numbers(geo, "--geo") if geo else None,
            label=label,
            quad=parse_numbers(quad, "--quad", 2) if quad else None,
            model=model,
            wireframe=wireframe,
            scale=scale,
            colour=int(colour[-6:], 16),
            progress=Bars(),
        )
    lines = {
        item.id: f"{item.kind} at {item.vertices.mean(axis=0).round(3).tolist()} {item.text}"
        for item in shown
    }
    if show_all:
        lines |= {f"{item.id} (set aside)": f"{item.kind} {item.text}" for item in file.set_aside()}
    show(lines | {"file": file.path})
