"""The Earth: WGS-84 positions, and the local east-north-up frames that maps are kept in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid

if TYPE_CHECKING:
    from pyproj import Transformer

TYPICAL_GPS_ACCURACY_M = 10.0
"""Assumed for a fix that states no accuracy: a phone among buildings."""
EYE_HEIGHT_M = 1.6
"""The height of a hand-held camera above the ground."""

Heights = Literal["ellipsoid", "sea level", "unknown"]
"""The vertical datum that heights are measured from."""


@dataclass(frozen=True)
class GpsFix:
    """A receiver's position in WGS-84. `accuracy_m` is one standard deviation."""

    latitude_deg: float
    longitude_deg: float
    height_m: float | None = None
    accuracy_m: float = TYPICAL_GPS_ACCURACY_M

    def __post_init__(self) -> None:
        if not (abs(self.latitude_deg) <= 90 and abs(self.longitude_deg) <= 180):
            raise InputError(
                f"latitude {self.latitude_deg:g}, longitude {self.longitude_deg:g} is not on Earth: "
                "give degrees, latitude first"
            )
        if not (0 < self.accuracy_m < math.inf and abs(self.height_m or 0) < 1e5):
            raise InputError(
                f"a height of {self.height_m} m with an accuracy of {self.accuracy_m} m is not "
                "a GPS fix: give metres"
            )


@dataclass(frozen=True)
class Geodetic:
    """A WGS-84 position, and the east-north-up frame around it."""

    latitude_deg: float
    longitude_deg: float
    height_m: float

    @cached_property
    def earth_from_enu(self) -> Rigid:
        """The transform into Earth-centred, Earth-fixed metres."""
        latitude, longitude = np.radians([self.latitude_deg, self.longitude_deg])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = np.array([np.cos(longitude), np.sin(longitude), 0]) * np.cos(latitude)
        up[2] = np.sin(latitude)
        centre = _to_earth().transform(self.latitude_deg, self.longitude_deg, self.height_m)
        return Rigid(np.column_stack([east, np.cross(up, east), up]), np.array(centre))

    def to_enu(self, positions: Floats) -> Floats:
        """Rows of latitude, longitude and height as metres east, north and up from this origin."""
        in_earth = np.column_stack(_to_earth().transform(*positions.T.tolist()))
        return self.earth_from_enu.inverse().apply(in_earth)

    def from_enu(self, points: Floats) -> Floats:
        """Rows of metres east, north and up from this origin as latitude, longitude and height."""
        x, y, z = self.earth_from_enu.apply(points).T.tolist()
        return np.column_stack(_to_earth().transform(x, y, z, direction="INVERSE"))

    def locate(self, fix: GpsFix) -> Floats:
        """A fix in this origin's east-north-up frame. One without a height gets the origin's."""
        height_m = self.height_m if fix.height_m is None else fix.height_m
        return np.asarray(self.to_enu(np.array([[fix.latitude_deg, fix.longitude_deg, height_m]]))[0])

    def geo_pose(self, enu_from_camera: Rigid) -> GeoPose:
        """A pose in this origin's frame as a WGS-84 position, with the rotation in the local frame there."""
        place = Geodetic(*self.from_enu(enu_from_camera.translation[None])[0].tolist())
        there_from_here = place.earth_from_enu.rotation.T @ self.earth_from_enu.rotation
        return GeoPose(place, there_from_here @ enu_from_camera.rotation)


@dataclass(frozen=True, eq=False)
class GeoPose:
    """A camera on the Earth."""

    position: Geodetic
    rotation: Floats
    """From the camera's axes to east-north-up at the camera's own position."""

    @property
    def heading_deg(self) -> float:
        """The azimuth of the optical axis, clockwise from true north."""
        return math.degrees(math.atan2(self.rotation[0, 2], self.rotation[1, 2])) % 360

    @property
    def pitch_deg(self) -> float:
        """The elevation of the optical axis above the horizon."""
        return math.degrees(math.asin(np.clip(self.rotation[2, 2], -1, 1)))

    @property
    def roll_deg(self) -> float:
        """Positive when the picture's right side is lower."""
        return math.degrees(math.atan2(-self.rotation[2, 0], -self.rotation[2, 1]))


def transformer(source_crs: str, target_crs: str, always_xy: bool = False) -> Transformer:
    """A transformer between two systems. PROJ is loaded only when needed, and never downloads grids."""
    import pyproj.network

    pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
    try:
        return pyproj.Transformer.from_crs(source_crs, target_crs, always_xy=always_xy)
    except pyproj.exceptions.ProjError:
        raise InputError(
            "that coordinate system cannot be converted to WGS-84: name it like EPSG:32633"
        ) from None


@cache
def _to_earth() -> Transformer:
    return transformer("EPSG:4979", "EPSG:4978")
