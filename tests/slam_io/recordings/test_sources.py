import os

import pytest

from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Bag, gradient, numbered, write_video


@pytest.mark.parametrize("name", ["a:b%03d?#.MP4", os.fsdecode(b"caf\xe9.bag.active"), "a?b#c%41.BAG"])
def test_a_source_may_have_any_name(tmp_path, name):
    if name.endswith("MP4"):
        made = write_video(tmp_path / "a.mp4", numbered(1), tags={"title": "cafX"})
        made.write_bytes(made.read_bytes().replace(b"cafX", b"caf\xe9"))
    else:
        made = Bag().image("/image", gradient(), "bgr8").write(tmp_path / "a.bag")
    assert len(list(open_recording(str(made.rename(tmp_path / name))))) == 1
