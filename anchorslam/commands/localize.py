from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars, show


def localize(
    images: Annotated[str, Argument(metavar="IMAGES", help="An image, or any source that `track` takes.")],
    map_folder: options.MapOption,
    out: Annotated[Path, Option(metavar="FILE", help="The poses, in TUM format.")],
    camera: options.CameraFile = None,
    mask: options.MaskFile = None,
    fps: options.Fps = 30.0,
    reconnect: options.Reconnect = 20.0,
    gps: options.Gps = None,
    compass: options.Compass = None,
    declination: options.Declination = None,
    log_offset: options.LogOffset = 0.0,
) -> None:
    """Localize each image on its own, with no server and no tracking."""
    figures = anchorslam.localize(
        images,
        map_folder,
        out,
        camera=camera,
        mask=mask,
        fps=fps,
        reconnect_s=reconnect,
        gps=gps,
        compass=compass,
        declination_deg=declination,
        log_offset_s=log_offset,
        progress=Bars(),
    )
    show(vars(figures))
