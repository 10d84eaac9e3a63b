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
    mask: options.MaskFile = None,
    patches: options.Patches = True,
) -> None:
    """Add learned features and patches to an older map, for night and for speed. The frame stays."""
    from anchorslam.terminal import Bars
    from map_builder.building.upgrade import upgrade_map
    from slam_io.recordings.masking import masked
    from slam_io.recordings.sources import open_recording

    recordings = [masked(open_recording(each), mask, Bars()) for each in images]
    options.show_map(out, upgrade_map(map_folder, recordings, out, Bars(), patches))
