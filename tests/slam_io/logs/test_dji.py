import pytest

from slam_io.logs.dji import parse_dji


@pytest.mark.parametrize(
    "text",
    [
        "[latitude: 47.5] [longitude: -8.25] [rel_alt: 1.300 abs_alt: 30.000]",
        "[latitude : 47.5] [longtitude : -8.25] [altitude: 30.0]",
        "HOME(-8.1,47.1) 2017.08.05 14:11:51\nGPS(-8.25,47.5,16) BAROMETER:30.0",
        "F/2.8, SS 100, GPS (-8.25, 47.5, 26), D 4.1m, H 30.00m, H.S 4.8m/s",
        "GPS(47.5,-8.25,0.0M) BAROMETER:30.0M",
    ],
)
def test_djis_subtitles(text):
    assert parse_dji([(1.0, text)])[0, :4].tolist() == [1, 47.5, -8.25, 30]
