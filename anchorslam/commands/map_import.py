from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars


def import_colmap(
    model: Annotated[Path, Argument(help="A COLMAP model's folder, text or binary.")],
    images: Annotated[Path, Option(metavar="DIR", help="The images that it was made from.")],
    out: options.OutMap,
    metric: Annotated[bool, Option("--metric", help="The model is in metres.")] = False,
    cell_size: options.CellSize = 150.0,
    patches: options.Patches = True,
) -> None:
    """Make a map from a COLMAP model, keeping its poses and its frame."""
    anchorslam.import_map(
        model, images, out, metric=metric, patches=patches, cell_size_m=cell_size, progress=Bars()
    )
    options.show_map(out)
