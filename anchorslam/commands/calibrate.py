from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import Source


def calibrate(
    source: Source,
    out: Annotated[Path, Option(metavar="FILE", help="The calibration to write, in OpenCV's YAML.")],
    board: Annotated[
        str, Option(metavar="9x6", help="The checkerboard's inner corners, across and down.")
    ] = "9x6",
    fisheye: Annotated[bool, Option("--fisheye", help="Fit an equidistant lens.")] = False,
) -> None:
    """Make a calibration file from a video of a checkerboard."""
    from anchorslam.terminal import Bars, show
    from map_builder.calibration import checkerboard
    from slam_io.calibration.files import write_calibration
    from slam_io.recordings.sources import open_recording

    corners = checkerboard.parse_board(board)
    settings = checkerboard.CalibrationSettings()
    found = checkerboard.calibrate(open_recording(source), corners, fisheye, settings, Bars())
    write_calibration(out, found.camera)
    show(
        {
            "views": found.views,
            "error (px)": found.error_px,
            "focal length (px)": found.camera.focal_px,
            "file": out,
        }
    )
