from typing import Annotated

from typer import Option

from anchorslam.commands import options


def upgrade(
    map_folder: options.MapArgument,
    images: Annotated[
        list[str],
        Option(metavar="SOURCE", help="The recording that the map was built from. Repeat it for several."),
    ],
    out: options.OutMap,
) -> None:
    """Add the learned features to an older map, so that it serves at night too. The frame stays the same."""
    from anchorslam.terminal import Bars
    from map_builder.upgrade import upgrade_map
    from slam_core.recordings.sources import open_recording

    options.show_map(out, upgrade_map(map_folder, [open_recording(each) for each in images], out, Bars()))
