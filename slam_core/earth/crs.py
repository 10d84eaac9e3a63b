"""Coordinates in a named projected system, such as a UTM zone, to WGS-84 and back."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic, Heights, transformer
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import nearest_rotation

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

_AREA_MARGIN_DEG = 3.0  # Positions may lie this far outside a system's area of use: half a UTM zone.


def to_wgs84(system: str, rows: Floats) -> Floats:
    """Rows of (easting or longitude, northing or latitude, height or NaN) as (latitude, longitude, m)."""
    crs = _parsed(system)
    return _convert(crs, rows) if crs.is_geographic else Projection(system).to_wgs84(rows)


def heights_in(system: str) -> Heights:
    """The vertical datum of a system's heights. It is unknown unless the system has a vertical axis."""
    crs = _parsed(system)
    if crs.is_compound:
        return "sea level"
    return "ellipsoid" if len(crs.axis_info) == 3 else "unknown"


def _convert(crs: CRS, rows: Floats) -> Floats:
    """Rows of x, y and height in `crs`, as latitude, longitude and height in metres."""
    longitudes, latitudes = _to_degrees(crs).transform(rows[:, 0].tolist(), rows[:, 1].tolist())
    return np.column_stack([latitudes, longitudes, rows[:, 2] * _metres_per_height_unit(crs)])


@cache
def _to_degrees(crs: CRS) -> Transformer:
    """Horizontal only, so heights keep their datum. PROJ would shift them only where it has a grid."""
    return transformer(crs.to_2d().to_wkt(), "EPSG:4326", always_xy=True)


def _metres_per_height_unit(crs: CRS) -> float:
    """The unit of heights: the vertical axis's, or else the horizontal one, or metres beside degrees."""
    last = crs.axis_info[-1]
    if crs.is_geographic and len(crs.axis_info) < 3:
        return 1.0
    return float(last.unit_conversion_factor) * (-1 if last.direction == "down" else 1)


def _parsed(name: str) -> CRS:
    import pyproj

    try:
        return pyproj.CRS(name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{name[:200]!r} is not a coordinate system: name it like EPSG:32633") from None


class Projection:
    """A projected coordinate system. Rows are easting, northing and height, whatever order it defines."""

    def __init__(self, name: str) -> None:
        self._crs = _parsed(name)
        if not self._crs.is_projected:
            raise InputError(f"{name} is not a projected system: give one in metres, such as a UTM zone")
        self._name = name
        self._area = self._crs.to_2d().area_of_use
        self.heights = heights_in(name)

    def to_wgs84(self, projected: Floats) -> Floats:
        """Rows of latitude, longitude and height in metres. A height that is NaN stays so."""
        if (np.abs(projected[:, :2]) <= 180).all() and self._area:
            raise InputError(
                f"the coordinates look like degrees or local metres, not {self._name}: "
                "leave --crs out, or correct it"
            )
        if not self._in_area(positions := _convert(self._crs, projected)):
            swapped = self._in_area(_convert(self._crs, projected[:, [1, 0, 2]]))
            remedy = "they seem swapped, so put the easting first" if swapped else "check the zone"
            raise InputError(
                f"({projected[0, 0]:.0f}, {projected[0, 1]:.0f}) is outside the area of {self._name}: "
                f"{remedy}"
            )
        return positions

    def from_wgs84(self, positions: Floats) -> Floats:
        east, north = _to_degrees(self._crs).transform(
            positions[:, 1].tolist(), positions[:, 0].tolist(), direction="INVERSE"
        )
        return np.column_stack([east, north, positions[:, 2] / _metres_per_height_unit(self._crs)])

    def localized(self, poses: Trajectory, origin: Geodetic | None = None) -> tuple[Geodetic, Trajectory]:
        """An origin, by default the median position, and the poses in east-north-up around it.

        This removes the projection's scale factor and meridian convergence. The rotation from the grid's
        axes is found at each pose by converting a unit step along each of them.
        """
        origin = origin or Geodetic(*np.median(self.to_wgs84(poses.positions), axis=0).tolist())
        positions, *stepped = (
            origin.to_enu(_convert(self._crs, poses.positions + step)) for step in np.eye(4, 3, -1)
        )
        enu_from_grid = nearest_rotation(np.stack(stepped, axis=2) - positions[..., None])
        return origin, Trajectory(poses.times_s, enu_from_grid @ poses.rotations, positions)

    def _in_area(self, positions: Floats) -> bool:
        if not np.isfinite(positions[:, :2]).all():
            return False
        west, south, east, north = self._area.bounds if self._area else (-180, -90, 180, 90)
        span = ((east - west) % 360 or 360) + 2 * _AREA_MARGIN_DEG
        longitude_fits = (positions[:, 1] - west + _AREA_MARGIN_DEG) % 360 <= span
        latitude_fits = np.abs(positions[:, 0] - positions[:, 0].clip(south, north)) <= _AREA_MARGIN_DEG
        return bool((longitude_fits & latitude_fits).all())
