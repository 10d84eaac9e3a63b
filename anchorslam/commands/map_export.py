from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from anchorslam.commands import options
from anchorslam.terminal import Bars, show


def export(
    map_folder: options.MapArgument,
    out: Annotated[Path, Option(metavar="PATH", help="A .ply or .glb file, or a folder for a COLMAP model.")],
    kind: Annotated[
        Literal["ply", "surface", "colmap", "colmap-text"] | None,
        Option("--format", help="By default it follows from --out: points for .ply, the surface for .glb."),
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="Write the PLY in this projected system.")
    ] = None,
    images: Annotated[
        list[str] | None,
        Option(
            metavar="SOURCE",
            help="The recording that the map was built from, to add its pictures to a COLMAP model "
            "for Gaussian splatting. Repeat it for several.",
        ),
    ] = None,
    mask: options.MaskFile = None,
) -> None:
    """Write a map as a PLY point cloud, a coloured mesh or a COLMAP model."""
    from anchorslam.api.conversion import export_map

    export_map(map_folder, out, format=kind, crs=crs, images=images or (), mask=mask, progress=Bars())
    show({"written": out})
