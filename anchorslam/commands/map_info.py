import json
from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import Json, MapArgument


def info(
    map_folder: MapArgument,
    as_json: Json = False,
    views: Annotated[bool, Option("--views", help="List the views by name instead.")] = False,
    picture: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Where to draw the coverage. By default MAP.coverage.png, unless --json."
        ),
    ] = None,
) -> None:
    """Check a map, describe it, and draw its coverage from above."""
    from anchorslam.terminal import show
    from map_builder.checking.info import MapInfo

    described = MapInfo(map_folder)
    if views:
        show(described.views())
        return
    drawn = described.draw(picture) if picture or not as_json else None
    if as_json:
        print(json.dumps(described.facts()))
    else:
        show(described.in_words() | {"coverage picture": drawn})
