from pathlib import Path
from typing import Annotated

from typer import Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars


def scale(
    map_folder: options.MapArgument,
    distance: Annotated[
        tuple[str, str, float] | None,
        Option(metavar="VIEW:X,Y VIEW:X,Y METRES", help="Two pixels of the map's views, and their distance."),
    ] = None,
    points: Annotated[
        tuple[str, str, float] | None,
        Option(metavar="X,Y,Z X,Y,Z METRES", help="Two points of the map, and their distance."),
    ] = None,
    frame_id: Annotated[
        str | None, Option(metavar="ID", help="The frame that --points are in, if the map has changed since.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="MAP", help="The map folder to write. By default the same.")
    ] = None,
) -> None:
    """Put a map into metres by one known distance. Its annotations and its surface follow."""
    options.require({"--frame-id": frame_id}, "--points", points)
    ends = None
    if points:
        first, second = (options.parse_numbers(each, "--points", 3) for each in points[:2])
        ends = (first, second, points[2])
    anchorslam.scale_map(map_folder, out, distance=distance, points=ends, frame_id=frame_id, progress=Bars())
    options.show_map(out or map_folder)
