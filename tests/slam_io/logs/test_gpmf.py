from datetime import UTC, datetime

from slam_io.logs.gpmf import parse_gpmf
from tests.slam_io.making import (
    gps9_payload,
)


def test_gopros_newer_gps_stream():
    rows, heights, zero_utc_s = parse_gpmf([(2.0, 1.0, gps9_payload())])
    assert rows.tolist() == [[2, -33.85, 151.2, 42.5, 4.5]] and heights == "sea level"
    assert zero_utc_s == datetime(2024, 1, 1, 0, 59, 58, tzinfo=UTC).timestamp()
