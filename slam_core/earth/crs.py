"""Coordinates in a named projected system, such as a UTM zone, to WGS-84 and back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic, Heights, transformer
from slam_core.errors import InputError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import nearest_rotation

if TYPE_CHECKING:
    from pyproj import CRS

_AREA_MARGIN_DEG = 3.0


def to_wgs84(system: str, rows: Floats) -> Floats:
    """Convert rows of easting or longitude, northing or latitude, and a height that may be NaN."""
    if _parsed(system).is_geographic:
        to_degrees = transformer(_parsed(system).to_2d().to_wkt(), "EPSG:4326", always_xy=True)
        longitudes, latitudes = to_degrees.transform(rows[:, 0].tolist(), rows[:, 1].tolist())
        return np.column_stack([latitudes, longitudes, rows[:, 2] * _metres_per_height_unit(_parsed(system))])
    positions = Projection(system).to_wgs84(np.nan_to_num(rows))
    positions[np.isnan(rows[:, 2]), 2] = np.nan
    return positions


def heights_in(system: str) -> Heights:
    """What a system's heights are above. Only one with a vertical axis says."""
    crs = _parsed(system)
    if crs.is_compound:
        return "sea level"
    return "ellipsoid" if len(crs.axis_info) == 3 else "unknown"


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
        self._name, self._area = name, self._crs.to_2d().area_of_use
        # Heights keep their datum. PROJ would shift them only where it happens to have a grid.
        self._to_degrees = transformer(self._crs.to_2d().to_wkt(), "EPSG:4326", always_xy=True)
        self._metres_per_height_unit = _metres_per_height_unit(self._crs)
        self.heights = heights_in(name)

    def to_wgs84(self, projected: Floats) -> Floats:
        """Rows of latitude, longitude and height in metres."""
        if (np.abs(projected[:, :2]) <= 180).all() and self._area:
            raise InputError(
                f"the coordinates look like degrees or local metres, not {self._name}: "
                "leave --crs out, or correct it"
            )
        if not self._in_area(positions := self._convert(projected)):
            swapped = self._in_area(self._convert(projected[:, [1, 0, 2]]))
            remedy = "they seem swapped, so put the easting first" if swapped else "check the zone"
            raise InputError(
                f"({projected[0, 0]:.0f}, {projected[0, 1]:.0f}) is outside the area of {self._name}: "
                f"{remedy}"
            )
        return positions

    def from_wgs84(self, positions: Floats) -> Floats:
        east, north = self._to_degrees.transform(
            positions[:, 1].tolist(), positions[:, 0].tolist(), direction="INVERSE"
        )
        return np.column_stack([east, north, positions[:, 2] / self._metres_per_height_unit])

    def localized(self, poses: Trajectory, origin: Geodetic | None = None) -> tuple[Geodetic, Trajectory]:
        """An origin, and the poses in east-north-up round it, without the grid's own north and scale."""
        origin = origin or Geodetic(*np.median(self.to_wgs84(poses.positions), axis=0).tolist())
        positions, *stepped = (
            origin.to_enu(self._convert(poses.positions + step)) for step in np.eye(4, 3, -1)
        )
        enu_from_grid = nearest_rotation(np.stack(stepped, axis=2) - positions[..., None])
        return origin, Trajectory(poses.times_s, enu_from_grid @ poses.rotations, positions)

    def _convert(self, projected: Floats) -> Floats:
        longitudes, latitudes = self._to_degrees.transform(projected[:, 0].tolist(), projected[:, 1].tolist())
        return np.column_stack([latitudes, longitudes, projected[:, 2] * self._metres_per_height_unit])

    def _in_area(self, positions: Floats) -> bool:
        if not np.isfinite(positions).all():
            return False
        west, south, east, north = self._area.bounds if self._area else (-180, -90, 180, 90)
        span = ((east - west) % 360 or 360) + 2 * _AREA_MARGIN_DEG
        across = (positions[:, 1] - west + _AREA_MARGIN_DEG) % 360 <= span
        return bool(
            (
                across
                & (np.abs(positions[:, 0] - (south + north) / 2) <= (north - south) / 2 + _AREA_MARGIN_DEG)
            ).all()
        )
