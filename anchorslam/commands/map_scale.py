from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands import options
from slam_core.errors import InputError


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
    import numpy as np

    from anchorslam.terminal import Bars
    from map_builder.metric.rescaling import scale_map
    from slam_core.maps.picking import Pick

    options.require({"--frame-id": frame_id}, "--points", points)
    if not (given := distance or points) or (distance and points):
        raise InputError("say which two places are how far apart, by either --distance or --points")
    first, second, metres = given
    ends = (
        (Pick.parse(first), Pick.parse(second))
        if distance
        else np.array([options.parse_numbers(each, "--points", 3) for each in (first, second)])
    )
    options.show_map(out or map_folder, scale_map(map_folder, ends, metres, out, frame_id, Bars()))
