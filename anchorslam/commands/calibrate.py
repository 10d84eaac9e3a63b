from pathlib import Path
from typing import Annotated

from typer import Option

import anchorslam
from anchorslam.commands.options import Source
from anchorslam.terminal import Bars, show


def calibrate(
    source: Source,
    out: Annotated[Path, Option(metavar="FILE", help="The calibration to write, in OpenCV's YAML.")],
    board: Annotated[
        str, Option(metavar="9x6", help="The checkerboard's inner corners, across and down.")
    ] = "9x6",
    fisheye: Annotated[bool, Option("--fisheye", help="Fit an equidistant lens.")] = False,
) -> None:
    """Make a calibration file from a video of a checkerboard."""
    from map_builder.calibration.checkerboard import parse_board

    found = anchorslam.calibrate(source, board=parse_board(board), fisheye=fisheye, progress=Bars())
    anchorslam.write_camera(out, found.camera)
    show(
        {
            "views": found.views,
            "error (px)": found.error_px,
            "focal length (px)": found.camera.focal_px,
            "file": out,
        }
    )
