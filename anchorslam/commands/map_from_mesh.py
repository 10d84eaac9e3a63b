from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars


def from_mesh(
    mesh: Annotated[Path, Argument(help="An OBJ, glTF or PLY model, in metres.")],
    out: options.OutMap,
    photos: Annotated[
        str | None, Option(metavar="SOURCE", help="Photos to texture a bare mesh with.")
    ] = None,
    poses: Annotated[
        Path | None, Option(metavar="FILE", help="Their poses. By default SOURCE/groundtruth.txt.")
    ] = None,
    camera: options.CameraFile = None,
    up: Annotated[
        Literal["y", "z"] | None, Option(help="The model's vertical axis. By default z, and y for glTF.")
    ] = None,
    origin: Annotated[
        str | None, Option(metavar="LAT,LON,HEIGHT", help="Where on Earth the model's origin is.")
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="The projected system that the model is in.")
    ] = None,
    fps: options.Fps = 30.0,
    patches: options.Patches = True,
) -> None:
    """Make a map from a textured model, for `track --mesh` and for the server."""
    place = anchorslam.Geodetic(*options.parse_numbers(origin, "--origin", 3)) if origin else None
    anchorslam.map_from_mesh(
        mesh,
        out,
        photos=photos,
        poses=poses,
        camera=camera,
        fps=fps,
        up=up,
        origin=place,
        crs=crs,
        patches=patches,
        progress=Bars(),
    )
    options.show_map(out)
