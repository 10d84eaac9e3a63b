import pytest

from slam_io.recordings.sensors import SensorLogs
from tests.slam_io.making import (
    ANDROID,
    START,
    Notes,
    dated_clip,
)


@pytest.mark.parametrize(
    ("stamp_s", "tags", "words"),
    [(START, {}, "creation time"), (START + 2, ANDROID, "Android"), (START - 8 * 3600, {}, "UTC-8")],
)
def test_a_video_finds_its_place_in_a_gps_log(tmp_path, stamp_s, tags, words):
    (tmp_path / "log").write_text(
        "time,lat,lon\n" + "".join(f"{START + n},50,{10 + n / 1000}\n" for n in range(-20, 60))
    )
    first = next(
        iter(SensorLogs(tmp_path / "log").attach(dated_clip(tmp_path, stamp_s, tags), said := Notes()))
    )
    assert first.gps.longitude_deg == pytest.approx(10) and "20.00 s into" in said.text and words in said.text
