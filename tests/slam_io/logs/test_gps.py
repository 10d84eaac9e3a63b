import pytest

from slam_io.logs.gps import read_gps
from tests.slam_io.making import Notes


def test_gpx_tracks_are_joined_unless_they_run_at_the_same_time(tmp_path):
    def track(latitude, seconds):
        points = (
            f'<trkpt lat="{latitude}" lon="9"><time>2024-05-01T10:00:0{s}Z</time></trkpt>' for s in seconds
        )
        return f"<trk><trkseg>{''.join(points)}</trkseg></trk>"

    (tmp_path / "log").write_text(f"<gpx>{track(40, (0, 2, 4))}{track(50, (1, 3))}{track(41, (5, 6))}</gpx>")
    assert read_gps(tmp_path / "log", None, said := Notes()).rows[:, 0].tolist() == [40, 40, 40, 41, 41]
    assert "left out track 2" in said.text


@pytest.mark.parametrize(
    "text",
    [
        "time,lat,lon\n1,50,9\n2,,\n3,50,9\n",
        "time,lat,lon\n1,50,9\n1,50.1,9\n2,50,9\n",
        "".join(
            f"$GPGGA,10000{n},4800,N,01100,E,1,5,1,5,M,1,M,,{end}\n" for n, end in enumerate(["", "*00", ""])
        ),
    ],
)
def test_skipped_rows_are_counted(tmp_path, text):
    (tmp_path / "log").write_text(text)
    assert len(read_gps(tmp_path / "log", None, said := Notes()).rows) == 2 and "skipped 1 of 3" in said.text
