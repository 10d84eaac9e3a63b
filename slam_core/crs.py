"""Coordinates in a named projected system, such as a UTM zone, to WGS-84 and back."""

from __future__ import annotations

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geodesy import Geodetic, transformer
from slam_core.geometry.transforms import nearest_rotation
from slam_core.trajectory import Trajectory

_AREA_MARGIN_DEG = 3.0


class Projection:
    """Rows are always easting, northing and height, whatever order the system itself defines."""

    def __init__(self, name: str) -> None:
        import pyproj

        try:
            self._crs = pyproj.CRS(name)
        except pyproj.exceptions.CRSError:
            raise InputError(f"{name!r} is not a coordinate system: name it like EPSG:32633") from None
        if not self._crs.is_projected:
            raise InputError(f"{name} is not a projected system: give one in metres, such as a UTM zone")
        self._name = name
        self._to_degrees = transformer(name, "EPSG:4326", always_xy=True)
        self._metres_per_unit = float(self._crs.axis_info[0].unit_conversion_factor)

    def to_wgs84(self, projected: Floats) -> Floats:
        """Rows of latitude, longitude and height in metres."""
        if (np.abs(projected[:, :2]) <= 180).all() and self._crs.area_of_use:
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
        return np.column_stack([east, north, positions[:, 2] / self._metres_per_unit])

    def localized(self, poses: Trajectory, origin: Geodetic | None = None) -> tuple[Geodetic, Trajectory]:
        """An origin, and the poses round it. Grid north is not true north, nor a grid metre a metre."""
        origin = origin or Geodetic(*np.median(self.to_wgs84(poses.positions), axis=0).tolist())
        positions, *stepped = (
            origin.to_enu(self._convert(poses.positions + step)) for step in np.eye(4, 3, -1)
        )
        enu_from_grid = nearest_rotation(np.stack(stepped, axis=2) - positions[..., None])
        return origin, Trajectory(poses.times_s, enu_from_grid @ poses.rotations, positions)

    def _convert(self, projected: Floats) -> Floats:
        longitudes, latitudes = self._to_degrees.transform(projected[:, 0].tolist(), projected[:, 1].tolist())
        return np.column_stack([latitudes, longitudes, projected[:, 2] * self._metres_per_unit])

    def _in_area(self, positions: Floats) -> bool:
        if not np.isfinite(positions).all():
            return False
        west, south, east, north = (
            self._crs.area_of_use.bounds if self._crs.area_of_use else (-180, -90, 180, 90)
        )
        span = ((east - west) % 360 or 360) + 2 * _AREA_MARGIN_DEG
        across = (positions[:, 1] - west + _AREA_MARGIN_DEG) % 360 <= span
        return bool(
            (
                across
                & (np.abs(positions[:, 0] - (south + north) / 2) <= (north - south) / 2 + _AREA_MARGIN_DEG)
            ).all()
        )
