import shutil
from datetime import UTC, datetime

import pytest

from slam_io.recordings.sensors import SensorLogs
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import (
    START,
    Notes,
    dated_clip,
    numbered,
    write_video,
)


def test_an_older_android_is_known_by_its_handler_and_tags_the_place(tmp_path):
    tags = {"creation_time": datetime.fromtimestamp(START + 2, UTC).isoformat(), "location": "+47.6-122.3/"}
    path = write_video(
        tmp_path / "a.mp4",
        numbered(20),
        tags=tags,
        prepare=lambda s: s.metadata.update(handler_name="VideoHandle"),
    )
    (tmp_path / "log").write_text(f"time,magnetic_heading\n{START},10\n")
    recording = SensorLogs(compass=tmp_path / "log").attach(open_recording(path), Notes())
    assert recording.start.utc_s == START and next(iter(recording)).prior.heading_deg == pytest.approx(
        25, abs=0.5
    )


def test_subtitles_beside_a_video_need_no_flag(tmp_path):
    cues = (
        f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n[latitude: 47.{n}] [longitude: 8.0]\n\n"
        for n in range(3)
    )
    (tmp_path / "a.SRT").write_text("".join(cues))
    assert list(dated_clip(tmp_path))[15].gps.latitude_deg == pytest.approx(47.15)


def test_a_real_gopro_clip(data, tmp_path):
    recording = open_recording(shutil.copy(data / "formats/gopro/max-heromode.mp4", tmp_path))
    fix = next(iter(recording)).gps
    assert (fix.latitude_deg, fix.longitude_deg) == pytest.approx((33.1268, -117.3273), abs=1e-4)
    assert recording.heights == "ellipsoid" and -30 < fix.height_m < -15, "the geoid there is at -35 m"
    assert datetime.fromtimestamp(recording.start.utc_s, UTC).strftime("%F %T") == "2019-11-18 23:45:15"
