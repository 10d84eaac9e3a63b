import io
from pathlib import Path

import cv2
import numpy as np
import pytest

from map_builder.scanning.build import Reporter
from map_builder.scanning.verdict import Thumbnails, judge, share_of
from slam_core.maps.quality import LeftOut, Part, Quality, Stretch
from slam_io.recordings.recording import Frame
from slam_io.recordings.scans.reports import picture_file
from tests.support import CAMERA


def frame_at(second):
    """Its grey level is ten times the seconds since the first frame."""
    picture = np.full((CAMERA.height, CAMERA.width), 10 * second, np.uint8)
    return Frame(100 + second, str(second), CAMERA, (CAMERA.width, CAMERA.height), lambda colour: picture)


def test_the_verdict_is_of_this_scan_alone_and_shows_what_to_film_again(tmp_path):
    def stretch(recording, views, seconds):
        return {"recording": recording, "first": "a", "last": "b", "views": views, "seconds": seconds}

    scan = tmp_path / "second"
    quality = Quality(
        parts=[
            Part(
                views=96,
                stretches=[
                    Stretch(**stretch(*row)) for row in [("first", 90, (0, 9)), ("second", 6, (0, 3))]
                ],
            )
        ],
        left_out=[
            LeftOut(**stretch(name, 4, (4, 8)), reason="blank", remedy="") for name in ("first", "second")
        ],
    )
    thumbnails = Thumbnails()
    list(thumbnails.watching(map(frame_at, range(10))))
    outcome = judge(scan, share_of(quality, scan), thumbnails, [])
    assert outcome.verdict.startswith("partial: it holds 6 of 10 views")
    (retake,) = outcome.retakes
    assert [cv2.imread(str(picture_file(scan, number)))[0, 0, 0] for number in retake.pictures] == [
        40,
        60,
        80,
    ]
    assert cv2.imread(str(picture_file(scan, 0)))[0, 0, 0] <= 30
    assert share_of(quality, tmp_path / "third") is None


@pytest.mark.parametrize(
    ("message", "plain"),
    [
        ("no view of /srv/a.place/s is in /srv/a: walk on", "no view of the scan is in this place: walk on"),
        ("nothing connects: walk or run, or give --poses", "nothing connects: walk or run"),
        ("the scale is arbitrary. --poses, --gps or --distance would set it", "the scale is arbitrary"),
        ("no scale: record again, or give a length to `anchorslam map scale`", "no scale: record again"),
    ],
)
def test_messages_lose_the_servers_paths_and_the_remedies_of_the_command_line(message, plain):
    assert Reporter(io.StringIO(), Path("/srv/a.place/s"), Path("/srv/a")).plain(message) == plain
