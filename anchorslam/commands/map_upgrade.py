from typing import Annotated

from typer import Option

from anchorslam.commands import options
from anchorslam.terminal import Bars


def upgrade(
    map_folder: options.MapArgument,
    images: Annotated[
        list[str],
        Option(metavar="SOURCE", help="The recording that the map was built from. Repeat it for several."),
    ],
    out: options.OutMap,
    mask: options.MaskFile = None,
    patches: options.Patches = True,
    surface: Annotated[
        bool, Option(help="Make the coloured surface, or complete the one that it has.")
    ] = True,
) -> None:
    """Add a surface, learned features and patches to an older map. The frame stays."""
    from anchorslam.api.conversion import upgrade_map

    upgrade_map(map_folder, images, out, mask=mask, patches=patches, surface=surface, progress=Bars())
    options.show_map(out)
