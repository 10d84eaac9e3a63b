import unicodedata

import pytest

from slam_io.recordings.sources import open_recording
from tests.slam_io.making import put


@pytest.mark.parametrize("name", ["a b, c.png", "#1 100%.png", "cafe\u0301\xa0.png"])
def test_a_list_may_name_any_file(tmp_path, name):
    put(tmp_path, f"rgb/{name}", "rgb/z.png")
    listed = unicodedata.normalize("NFC", name)
    (tmp_path / "rgb.txt").write_text(f"# time file\n0.5 rgb\\{listed}\n1.5 rgb/z.png\n")
    assert [(frame.name, frame.time_s) for frame in open_recording(tmp_path)] == [
        (f"rgb/{name}", 0.5),
        ("rgb/z.png", 1.5),
    ]
