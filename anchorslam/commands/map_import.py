from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands import options


def import_colmap(
    model: Annotated[Path, Argument(help="A COLMAP model's folder, text or binary.")],
    images: Annotated[Path, Option(metavar="DIR", help="The images that it was made from.")],
    out: options.OutMap,
    metric: Annotated[bool, Option("--metric", help="The model is in metres.")] = False,
    cell_size: options.CellSize = 150.0,
    patches: options.Patches = True,
) -> None:
    """Make a map from a COLMAP model, keeping its poses and its frame."""
    from anchorslam.terminal import Bars
    from map_builder.building.build import MapBuilder
    from map_builder.building.settings import BuildSettings
    from map_builder.conversion.colmap import import_model

    builder = MapBuilder(out, BuildSettings(cell_size_m=cell_size, patches=patches), progress=Bars())
    options.show_map(out, import_model(builder, model, images, metric))
