import pytest

from slam_core.errors import LimitError
from slam_core.storage.reading import read_text


def test_the_size_is_checked_before_reading(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(2**30)
    with pytest.raises(LimitError, match="over the limit of 256 MiB"):
        read_text(tmp_path / "huge")
