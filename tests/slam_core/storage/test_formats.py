from pathlib import Path

import pytest

from slam_core.errors import InputError
from slam_core.storage.formats import StoredFormat

FORMAT = StoredFormat("thing", 2)


def test_earlier_versions_are_read_and_other_formats_are_not():
    contents = [FORMAT.header, FORMAT.header | {"version": 1}, {"format": "other", "version": 1}, []]
    assert [FORMAT.describes(content, Path("a")) for content in contents] == [True, True, False, False]


@pytest.mark.parametrize(("version", "remedy"), [(3, "upgrade"), (0, "restore"), ("2", "restore")])
def test_any_other_version_is_refused(version, remedy):
    with pytest.raises(InputError, match=remedy):
        FORMAT.describes(FORMAT.header | {"version": version}, Path("a"))
