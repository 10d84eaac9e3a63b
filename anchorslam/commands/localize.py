from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands.options import CameraFile, Fps, MapOption, recording_of


def localize(
    images: Annotated[str, Argument(metavar="IMAGES", help="An image, or any source that `track` takes.")],
    map_folder: MapOption,
    out: Annotated[Path, Option(metavar="FILE", help="The poses, in TUM format.")],
    camera: CameraFile = None,
    fps: Fps = 30.0,
) -> None:
    """Localize each image on its own, with no server and no tracking."""
    from anchorslam.terminal import Bars, show
    from slam_lab.single_images import localize_images

    show(localize_images(recording_of(images, camera, fps), map_folder, out, Bars()))
