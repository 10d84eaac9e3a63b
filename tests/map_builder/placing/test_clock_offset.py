import numpy as np
import pytest

from map_builder.placing.clock_offset import retimed
from map_builder.placing.settings import PlacingSettings
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import MapError
from slam_core.geometry.transforms import facing
from slam_io.logs.gps import GpsTrack, LoggedFix
from tests.slam_io.making import (
    Notes,
)


def corner(times_s):
    """East along a street, and north after 40 s, at walking pace."""
    return 1.4 * np.column_stack([np.minimum(times_s, 40), np.maximum(times_s - 40, 0), 0 * times_s])


def winding(times_s):
    return corner(times_s) + 15 * np.sin(np.outer(times_s, (0.13, 0.21, 0)))


def street(times_s):
    return np.outer(times_s, (1.4, 0, 0))


@pytest.mark.parametrize(
    ("path", "error_s", "words"),
    [(corner, 0, "confirms"), (corner, 18, "earlier"), (corner, -200, "later"), (street, 0, "too few turns")],
)
@pytest.mark.parametrize("metric", [False, True])
def test_the_motion_checks_the_gps_clock(path, error_s, words, metric):
    origin, log_s, views_s = Geodetic(48, 11, 0), np.arange(-300.0, 300), np.linspace(0, 70, 60)
    for seed in range(5):
        drift = np.convolve(
            np.random.default_rng(seed).normal(size=(629, 2)) @ (1, 1j), np.ones(30) / 4, "valid"
        )
        places = origin.from_enu(path(log_s) + np.column_stack([drift.real, drift.imag, 0 * log_s]))
        track = GpsTrack(log_s, np.column_stack([places, np.full(600, 5.0)]), "unknown")
        fixes = [LoggedFix(**vars(track.at(t)), track=track, log_time_s=t) for t in views_s + error_s]
        centres = path(views_s) @ facing(50, 90, 0) * (1 if metric else 0.1)
        up = np.array([0, 0, 1]) @ facing(50, 90, 0)
        fixes = retimed(centres, fixes, up, metric, PlacingSettings(), said := Notes())
        misses_m = np.linalg.norm([origin.locate(fix) for fix in fixes] - path(views_s), axis=1)
        assert words in said.text and np.median(misses_m) < 5, seed


def test_a_time_lapse_that_does_not_say_so_is_refused_by_name():
    origin, log_s, taken_s = Geodetic(48, 11, 0), np.arange(-30.0, 120), np.linspace(0, 70, 60)
    places = origin.from_enu(winding(log_s) + np.random.default_rng(0).normal(0, 0.5, (150, 3)))
    track = GpsTrack(log_s, np.column_stack([places, np.full(150, 5.0)]), "unknown")
    fixes = [LoggedFix(**vars(track.at(t)), track=track, log_time_s=t) for t in taken_s / 5]
    with pytest.raises(MapError, match="took 5 s, as in a time-lapse"):
        retimed(winding(taken_s), fixes, np.array([0.0, 0, 1]), False, PlacingSettings(), Notes())
