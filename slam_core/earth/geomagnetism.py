"""Magnetic declination, from the World Magnetic Model."""

import time
from functools import cache

_FIRST_MODEL, _LAST_MODEL = 2010, 2025  # The epochs of the oldest and newest model in pygeomag.
_YEAR_S = 365.2425 * 86_400


def is_unix_time(time_s: float) -> bool:
    """Whether a time is a date between 1989 and 2096, and not one on a device's own clock."""
    return 6e8 < time_s < 4e9


def declination_deg(latitude_deg: float, longitude_deg: float, time_s: float | None) -> float:
    """How far magnetic north lies east of true north. Without a Unix time, today's is given."""
    year = 1970 + (time_s if time_s is not None and is_unix_time(time_s) else time.time()) / _YEAR_S
    return _declination_deg(round(latitude_deg, 2), round(longitude_deg, 2), round(year, 1))


@cache
def _declination_deg(latitude_deg: float, longitude_deg: float, year: float) -> float:
    from pygeomag import GeoMag

    model = GeoMag(base_year=min(max(int(year), _FIRST_MODEL), _LAST_MODEL))
    return float(model.calculate(latitude_deg, longitude_deg, 0, year, allow_date_outside_lifespan=True).d)
