"""The geoid's height above the WGS-84 ellipsoid, from a grid that is installed or given, never downloaded."""

import os
import tempfile
from pathlib import Path

from slam_core.errors import InputError
from slam_core.storage.reading import require_file

_GRIDS = ("us_nga_egm08_25.tif", "egm08_25.gtx", "us_nga_egm96_15.tif", "egm96_15.gtx")  # Best first.
_SYSTEM_FOLDERS = ("/usr/share/proj", "/usr/local/share/proj", "/opt/homebrew/share/proj")
_MAX_GRID_BYTES = 2**32
_GTX_HEADER_BYTES = 40  # Four doubles for the extent, then the rows and columns as big-endian integers.
_MAX_HEIGHT_M = 120.0  # The geoid lies between -107 and 86 m.


def installed_geoid() -> Path | None:
    """An EGM2008 or EGM96 grid in one of PROJ's folders. Debian's proj-data has one."""
    from pyproj import datadir

    listed = [os.environ.get("PROJ_DATA", ""), os.environ.get("PROJ_LIB", ""), datadir.get_data_dir()]
    folders = [
        *filter(None, os.pathsep.join(listed).split(os.pathsep)),
        datadir.get_user_data_dir(),  # type: ignore[attr-defined]
        *_SYSTEM_FOLDERS,
    ]
    return next(
        (path for folder in folders for name in _GRIDS if (path := Path(folder, name)).is_file()), None
    )


def check_geoid(grid: Path) -> None:
    """Refuse a file that is not a geoid grid, so that a build fails at its start and not at its end."""
    _height_m(grid, 0, 0)


def geoid_height_m(grid: Path, latitude_deg: float, longitude_deg: float) -> float:
    """What to add to a height above sea level here to get one above the ellipsoid."""
    if not abs(height_m := _height_m(grid, latitude_deg, longitude_deg)) < _MAX_HEIGHT_M:
        raise InputError(
            f"{grid} has no geoid height at {latitude_deg:.4f}, {longitude_deg:.4f}: "
            "give a grid that covers it"
        )
    return height_m


def _height_m(grid: Path, latitude_deg: float, longitude_deg: float) -> float:
    """The value of a GTX or GeoTIFF grid. It is infinite outside the grid."""
    import pyproj.network

    require_file(grid, _MAX_GRID_BYTES)
    refusal = InputError(f"{grid} is not a geoid grid: give a .gtx or .tif file for PROJ")
    if (is_gtx := grid.suffix.lower() == ".gtx") and not _is_whole_gtx(grid):
        raise refusal
    pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
    # A path can hold characters that PROJ's syntax cannot, so PROJ is given a plain link to it.
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "geoid.gtx" if is_gtx else "geoid.tif")
        link.symlink_to(grid.resolve())
        try:
            shift = pyproj.Transformer.from_pipeline(f'+proj=vgridshift +grids="{link}" +multiplier=1')
            return float(shift.transform(longitude_deg, latitude_deg, 0.0)[2])
        except pyproj.exceptions.ProjError:
            raise refusal from None


def _is_whole_gtx(grid: Path) -> bool:
    """Whether the file has as many values as its header says. PROJ allocates them unchecked."""
    with grid.open("rb") as file:
        header = file.read(_GTX_HEADER_BYTES)
    rows, columns = int.from_bytes(header[32:36]), int.from_bytes(header[36:])
    return 0 < 4 * rows * columns <= grid.stat().st_size - _GTX_HEADER_BYTES
