from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from anchorslam.commands.options import MapArgument


def export(
    map_folder: MapArgument,
    out: Annotated[Path, Option(metavar="PATH", help="A .ply file, or a folder for a COLMAP model.")],
    kind: Annotated[
        Literal["ply", "colmap", "colmap-text"] | None,
        Option("--format", help="By default it follows from --out."),
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="Write the PLY in this projected system.")
    ] = None,
) -> None:
    """Write a map as a PLY point cloud or a COLMAP model."""
    from anchorslam.terminal import Bars, show
    from map_builder.conversion.export import export_map

    export_map(map_folder, out, kind, crs, Bars())
    show({"written": out})
