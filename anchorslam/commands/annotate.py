import re
from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import MapArgument, parse_numbers
from slam_core.errors import InputError

_WHERE, _WHAT = "Where", "What"


def annotate(
    map_folder: MapArgument,
    pixel: Annotated[
        str | None,
        Option(
            metavar="VIEW:X,Y", help="On the surface at this pixel of a map view.", rich_help_panel=_WHERE
        ),
    ] = None,
    at: Annotated[
        str | None, Option(metavar="X,Y,Z", help="In the map's frame.", rich_help_panel=_WHERE)
    ] = None,
    geo: Annotated[
        str | None, Option(metavar="LAT,LON[,HEIGHT]", help="On the Earth.", rich_help_panel=_WHERE)
    ] = None,
    label: Annotated[
        str, Option(metavar="TEXT", help="A text, alone or on a shape.", rich_help_panel=_WHAT)
    ] = "",
    quad: Annotated[
        str | None, Option(metavar="WIDTH,HEIGHT", help="A rectangle on the surface.", rich_help_panel=_WHAT)
    ] = None,
    model: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="An OBJ, PLY or glTF model, or GeoJSON buildings.", rich_help_panel=_WHAT
        ),
    ] = None,
    wireframe: Annotated[
        bool, Option("--wireframe", help="Draw only the model's edges.", rich_help_panel=_WHAT)
    ] = False,
    scale: Annotated[float, Option(help="Multiplies the model's size.", rich_help_panel=_WHAT)] = 1.0,
    colour: Annotated[str, Option(metavar="RRGGBB", rich_help_panel=_WHAT)] = "ffc400",
    remove: Annotated[str | None, Option(metavar="ID", help="Delete an annotation.")] = None,
    show_all: Annotated[bool, Option("--list", help="List the annotations.")] = False,
    adopt: Annotated[
        bool, Option("--adopt", help="Take over the annotations of another map's frame that are set aside.")
    ] = False,
) -> None:
    """Place content in a map, for all of its clients to see. A running server picks it up."""
    from anchorslam.terminal import Bars, show
    from map_builder.placing.content import Placer

    placer = Placer(map_folder, Bars())
    if not re.fullmatch(r"#?[0-9a-fA-F]{6}", colour):
        raise InputError(f"{colour!r} is not a colour: write it like ffc400")
    if remove:
        placer.file.remove(remove)
    if adopt:
        placer.file.adopt()
    if remove or adopt or show_all:
        shown = placer.file.read()
    else:
        spot = placer.spot(
            pixel, parse_numbers(at, "--at", 3) if at else None, parse_numbers(geo, "--geo") if geo else None
        )
        size = parse_numbers(quad, "--quad", 2) if quad else None
        placer.file.add(
            shown := placer.make(spot, label, size, model, wireframe, scale, int(colour[-6:], 16))
        )
    lines = {
        item.id: f"{item.kind} at {item.vertices.mean(axis=0).round(3).tolist()} {item.text}"
        for item in shown
    }
    if show_all:
        lines |= {f"{item.id} (set aside)": f"{item.kind} {item.text}" for item in placer.file.set_aside()}
    show(lines | {"file": placer.file.path})
