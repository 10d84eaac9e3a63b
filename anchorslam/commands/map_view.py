from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import MapArgument


def view(
    map_folder: MapArgument,
    save: Annotated[
        Path | None, Option(metavar="FILE.rrd", help="Save the view, and open no window.")
    ] = None,
) -> None:
    """Show a map and its annotations in Rerun. Needs the viewer extra."""
    from slam_client.display.viewer import view_map

    view_map(map_folder, save)
