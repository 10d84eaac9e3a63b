"""Columns of a table that give positions on the Earth."""

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.crs import Projection
from slam_core.earth.geodesy import Heights
from slam_core.errors import InputError
from slam_io.text.headers import DEGREES, METRES, factor_of
from slam_io.text.tables import TextTable

_LATITUDE = ("latitude", "lat", "latitudedeg", "latdeg")
_LONGITUDE = ("longitude", "lon", "lng", "long", "longitudedeg", "londeg")
_EASTING = ("easting", "east", "e")
_HEIGHT = ("height", "heightm", "altitude", "alt", "altitudem", "elevation", "ele", "h", "z")


def read_positions(table: TextTable, crs: str | None) -> Floats:
    """Rows of latitude, longitude and height. What is blank, such as a missing height, is NaN."""
    degrees = table.column(*_LATITUDE), table.column(*_LONGITUDE)
    grid = table.column(*_EASTING), table.column("northing", "north", "n")
    first, second = grid if crs and None not in grid else degrees
    if first is None or second is None:
        remedy = (
            "name their system with --crs"
            if None not in grid
            else "add a header row that names them, since their order cannot be guessed"
        )
        raise InputError(f"{table.path} has no latitude and longitude columns: {remedy}")
    heights = table.optional(_HEIGHT, np.nan, METRES, blank_is_nan=True)
    values = np.column_stack([table.numbers(first, second, blank_is_nan=True, units=DEGREES), heights])
    known = np.isfinite(values[:, :2]).all(axis=1)
    if crs and (first, second) == grid and known.any():
        values[known] = Projection(crs).to_wgs84(values[known])
        if (height := table.column(*_HEIGHT)) is not None and factor_of(table.header[height], METRES):
            values[:, 2] = heights  # A unit in the header overrides the coordinate system's.
    check_degrees(values[known], str(table.path))
    return values


def heights_of(table: TextTable, crs: str | None) -> Heights:
    """What a table's heights are above. Only a compound coordinate system says."""
    return Projection(crs).heights if crs and table.column(*_EASTING) is not None else "unknown"


def check_degrees(positions: Floats, origin: str) -> None:
    if len(off := positions[(np.abs(positions[:, 0]) > 90) | (np.abs(positions[:, 1]) > 180)]):
        latitude, longitude = off[0, :2]
        swapped = abs(longitude) <= 90 and abs(latitude) <= 180
        remedy = (
            "the two seem swapped"
            if swapped
            else "these look like projected metres, so name the columns easting and northing and give --crs"
        )
        raise InputError(f"{origin} has latitude {latitude:.10g} and longitude {longitude:.10g}: {remedy}")
