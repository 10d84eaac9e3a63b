import json

import numpy as np
import PIL.Image
import pytest

from map_builder.placing.control_points import read_control_points
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes

OPENSFM = {
    "points": [
        {
            "position": {"latitude": 0, "longitude": 15, "altitude": 5},
            "observations": [{"shot_id": "a b.jpg", "projection": [-21.5 / 64, -3.5 / 64]}],
        },
        {"observations": []},
    ]
}


@pytest.mark.parametrize(
    "text",
    [
        "WGS84\n15 0 5 10 20 a b.jpg\n",
        "EPSG:4326\n15\t0\t5\t10\t20\ta b.jpg\tgcp1\textra\n",
        "WGS84 UTM 33N\n# a comment\n500000 0 5 10 20 A B.JPG gcp1\n",
        "+proj=utm +zone=33 +south +datum=WGS84 +units=m +no_defs\n500000 10000000 5 10 20 a b.jpg\n",
        json.dumps(OPENSFM),
    ],
)
def test_control_points_of_opendronemap_and_opensfm(tmp_path, text):
    """Their pixels are those of the stored picture, which here lies on its side."""
    (exif := PIL.Image.Exif())[0x0112] = 6
    PIL.Image.new("L", (64, 48)).save(tmp_path / "a b.jpg", exif=exif)
    (tmp_path / "points").write_text(text)
    (point,) = read_control_points(tmp_path / "points", None, [open_recording(tmp_path)])
    assert np.allclose(point.position, (0, 15, 5)) and point.picks[0].view.lower() == "a b.jpg"
    assert point.picks[0].pixel == pytest.approx((27, 10))


def test_an_image_named_like_a_comment_is_not_dropped(tmp_path):
    (tmp_path / "points").write_text("image,x,y,lat,lon,height\n#1.jpg,1,2,50,10,5\n2.jpg,1,2,50,10,5\n")
    assert len(read_control_points(tmp_path / "points", None)[0].picks) == 2


def test_control_points_in_images_that_are_not_there_are_named(tmp_path):
    PIL.Image.new("L", (64, 48)).save(tmp_path / "a.jpg")
    (tmp_path / "points").write_text("EPSG:4326+6360\n15 0 100 1 2 a.jpg\n15 0 100 1 2 b.jpg\n")
    (point,) = read_control_points(tmp_path / "points", None, [open_recording(tmp_path)], said := Notes())
    assert "'b.jpg'" in said.text and point.heights == "sea level"
    assert point.position[2] == pytest.approx(30.48, abs=1e-3)
