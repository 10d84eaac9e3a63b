from typing import Annotated, Literal

from typer import Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars


def compress(
    map_folder: options.MapArgument,
    out: options.OutMap,
    budget: Annotated[
        str | None,
        Option(metavar="SIZE", help="For the whole map, such as 15MB. By default half the points stay."),
    ] = None,
    selection: Annotated[
        Literal["optimal", "greedy"], Option(help="Choose points by the integer program, or quickly.")
    ] = "optimal",
    cell_size: options.CellSize = 150.0,
) -> None:
    """Make a small copy of a map, which serves the same commands."""
    budget_bytes = options.parse_bytes(budget) if budget else None
    anchorslam.compress_map(
        map_folder,
        out,
        budget_bytes=budget_bytes,
        selection=selection,
        cell_size_m=cell_size,
        progress=Bars(),
    )
    options.show_map(out)
